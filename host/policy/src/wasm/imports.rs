//! Links a component to the `host` interface and to WASI.

use wasmtime::StoreContextMut;
use wasmtime::component::types::ComponentItem;
use wasmtime::component::{InstancePre, Linker, LinkerInstance};

use super::code::Code;
use super::compile::{Description, KNOWN_VERSIONS, LoadError, own_interface};
use super::sandbox::Sandbox;
use super::{one_line, wasi};
use crate::Host;
use crate::host::{bytes_in, bytes_of};

pub(super) type Context<'a> = StoreContextMut<'a, Sandbox>;

pub(super) fn link(
    Code { component, modules }: &Code,
    description: &Description,
) -> Result<InstancePre<Sandbox>, LoadError> {
    let mismatch = |error: wasmtime::Error| match description.version.as_str() {
        known if KNOWN_VERSIONS.contains(&known) => {
            LoadError::Mismatch("host or WASI".into(), one_line(&format!("{error:#}")))
        }
        other => LoadError::OtherVersion(other.to_owned()),
    };
    let mut linker = Linker::new(component.engine());
    for (name, import) in component.component_type().imports(component.engine()) {
        if let Some(module) = modules.get(name) {
            linker.root().module(name, module).map_err(mismatch)?;
            continue;
        }
        let ComponentItem::ComponentInstance(interface) = import.ty else {
            return Err(LoadError::UnknownImport(one_line(name)));
        };
        let mut instance = linker.instance(name).map_err(mismatch)?;
        match own_interface(name) {
            Some(("host", _)) => {
                define_host(&mut instance).and_then(|()| define_host_1_1(&mut instance)).map_err(mismatch)?
            }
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

/// What a search of a table or of the zones, or reading a request's offer, counts as, in fuel.
const SEARCH_WORK: usize = 2000;

/// `ask` returns the answer and the work that it took.
fn answer<T>(mut cx: Context<'_>, ask: impl FnOnce(&mut Host) -> (usize, T)) -> wasmtime::Result<(T,)> {
    let (work, answer) = ask(&mut cx.data_mut().host);
    cx.data_mut().charge(work).map(|()| (answer,))
}

fn define_host_1_1(host: &mut LinkerInstance<'_, Sandbox>) -> wasmtime::Result<()> {
    let listed = |name: &str, list: Vec<String>| (name.len() + bytes_of(&list), list);
    host.func_wrap("local-time", |cx, (zone,): (String,)| {
        answer(cx, |host| (SEARCH_WORK + zone.len(), host.local_time(&zone)))
    })?;
    host.func_wrap("source", |cx, (): ()| answer(cx, |host| (10 * SEARCH_WORK, host.source())))?;
    host.func_wrap("online", |cx, (address,): (String,)| {
        answer(cx, |host| (address.len(), host.online(&address)))
    })?;
    host.func_wrap("sessions", move |cx, (address,): (String,)| {
        answer(cx, |host| listed(&address, host.sessions(&address)))
    })?;
    host.func_wrap("members", move |cx, (group,): (String,)| {
        answer(cx, |host| listed(&group, host.members(&group)))
    })?;
    host.func_wrap("position", |cx, (address,): (String,)| {
        answer(cx, |host| (address.len(), host.position(&address)))
    })?;
    host.func_wrap("lookup", |cx, (table, key): (String, String)| {
        answer(cx, |host| {
            let value = host.lookup(&table, &key);
            (SEARCH_WORK + table.len() + key.len() + bytes_of(value.as_slice()), value)
        })
    })?;
    host.func_wrap("lookup-row", |cx, (table, key): (String, String)| {
        answer(cx, |host| {
            let row = host.lookup_row(&table, &key);
            (SEARCH_WORK + table.len() + key.len() + bytes_in(row.as_ref()), row)
        })
    })?;
    host.func_wrap("lookup-prefix", |cx, (table, key): (String, String)| {
        answer(cx, |host| {
            let row = host.lookup_prefix(&table, &key);
            (SEARCH_WORK * key.len() + table.len() + bytes_in(row.as_ref()), row)
        })
    })
}
