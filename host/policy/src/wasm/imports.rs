//! Links a component to the `host` interface and to WASI.

use wasmtime::StoreContextMut;
use wasmtime::component::types::ComponentItem;
use wasmtime::component::{Component, InstancePre, Linker, LinkerInstance};

use super::compile::{Description, LoadError, own_interface};
use super::sandbox::Sandbox;
use super::{one_line, wasi};
use crate::INTERFACE_VERSION;

pub(super) type Context<'a> = StoreContextMut<'a, Sandbox>;

pub(super) fn link(
    component: &Component,
    description: &Description,
) -> Result<InstancePre<Sandbox>, LoadError> {
    let mismatch = |error: wasmtime::Error| match description.version.as_str() {
        INTERFACE_VERSION => LoadError::Mismatch("host or WASI".into(), one_line(&format!("{error:#}"))),
        other => LoadError::OtherVersion(other.to_owned()),
    };
    let mut linker = Linker::new(component.engine());
    for (name, import) in component.component_type().imports(component.engine()) {
        let ComponentItem::ComponentInstance(interface) = import.ty else {
            return Err(LoadError::UnknownImport(one_line(name)));
        };
        let mut instance = linker.instance(name).map_err(mismatch)?;
        match own_interface(name) {
            Some(("host", _)) => define_host(&mut instance).map_err(mismatch)?,
            // The other interfaces are imported for their types alone.
            Some(_) => {}
            None if name.starts_with("wasi:") => {
                wasi::define(&mut instance, name, &interface, component.engine()).map_err(mismatch)?;
            }
            None => return Err(LoadError::UnknownImport(one_line(name))),
        }
    }
    linker.instantiate_pre(component).map_err(mismatch)
}

fn define_host(host: &mut LinkerInstance<'_, Sandbox>) -> wasmtime::Result<()> {
    let length = |text: &Option<String>| text.as_ref().map_or(0, String::len);
    host.func_wrap("header", |mut cx: Context<'_>, (name,): (String,)| {
        let values = cx.data_mut().host.header(&name);
        cx.data_mut().charge(name.len() + values.iter().map(String::len).sum::<usize>())?;
        Ok((values,))
    })?;
    host.func_wrap("setting", move |mut cx: Context<'_>, (key,): (String,)| {
        let value = cx.data_mut().host.setting(&key);
        cx.data_mut().charge(key.len() + length(&value))?;
        Ok((value,))
    })?;
    host.func_wrap("attribute", move |mut cx: Context<'_>, (address, key): (String, String)| {
        let value = cx.data_mut().host.attribute(&address, &key);
        cx.data_mut().charge(address.len() + key.len() + length(&value))?;
        Ok((value,))
    })?;
    host.func_wrap("group", |mut cx: Context<'_>, (): ()| {
        cx.data_mut().charge(0)?;
        Ok((cx.data().host.group().map(str::to_owned),))
    })?;
    host.func_wrap("now", |mut cx: Context<'_>, (): ()| {
        cx.data_mut().charge(0)?;
        Ok((cx.data().host.now(),))
    })?;
    host.func_wrap("count", |mut cx: Context<'_>, (key, seconds): (String, u32)| {
        cx.data_mut().charge(key.len())?;
        Ok((cx.data_mut().host.count(&key, seconds),))
    })?;
    host.func_wrap("explain", |mut cx: Context<'_>, (reason,): (String,)| {
        cx.data_mut().charge(reason.len())?;
        cx.data_mut().host.explain(&reason);
        Ok(())
    })
}
