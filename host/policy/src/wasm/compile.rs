//! From a file's bytes to a compiled component, or to plain words on why not.

use std::borrow::Cow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wasmparser::{CanonicalFunction, Parser, Payload};
use wasmtime::component::ComponentExportIndex;
use wit_component::ComponentEncoder;

use super::code::Code;
use super::{Failure, engine, one_line};
use crate::{Hook, INTERFACE_VERSION};

pub(super) const PACKAGE: &str = "talkburst:policy/";

pub(super) const KNOWN_VERSIONS: [&str; 2] = ["1.0.0", INTERFACE_VERSION];

/// Why a file cannot be used as a plugin.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says it")]
pub enum LoadError {
    #[error("the file cannot be read: {0}")]
    Unreadable(String),
    #[error("the file is empty")]
    Empty,
    #[error("the file is not WebAssembly")]
    NotWasm,
    #[error("the file is cut short or damaged: {0}")]
    Damaged(String),
    #[error("it exports no hook; build it against a world of talkburst:policy, such as answer-mode-plugin")]
    NoHook,
    #[error(
        "it was built for talkburst:policy@{0}, but this server has talkburst:policy@{INTERFACE_VERSION}; \
         rebuild it against this server's WIT, which `talkburst plugin new` writes, or change the server's version"
    )]
    OtherVersion(String),
    #[error(
        "its {0} interface differs from this server's; rebuild it against an unchanged copy of the WIT ({1})"
    )]
    Mismatch(String, String),
    #[error("it imports {0}, but a plugin can import only talkburst:policy/host and WASI")]
    UnknownImport(String),
    #[error("it defines resources of its own, which no hook uses")]
    OwnResources,
    #[error("it did not start: {0}")]
    Start(Failure),
    #[error("its SHA-256, {0}, is not pinned in the configuration")]
    NotPinned(String),
    #[error("its name must be up to 64 letters, digits, dots, dashes and underscores, and not \"stock\"")]
    Name,
    #[error(
        "it lacks the {0} hook, which this plugin guards with on_failure = \"reject\"; to drop a hook, change that first"
    )]
    DropsHook(Hook),
    #[error("WebAssembly cannot run on this machine: {0}")]
    Runtime(String),
}

/// What a plugin is, as read from its file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub struct Description {
    pub hooks: Vec<Hook>,
    pub imports: Vec<String>,
    /// The version of `talkburst:policy` that it was built against.
    pub version: String,
    pub sha256: String,
}

fn damaged(error: impl std::fmt::Display) -> LoadError {
    LoadError::Damaged(one_line(&format!("{error:#}")))
}

pub(super) fn code(bytes: &[u8], cache: Option<&Path>) -> Result<Code, LoadError> {
    let engine = engine::engine().map_err(|cause| LoadError::Runtime(cause.into()))?;
    // A compiler's bug on strange input must not take the server with it.
    let compile = AssertUnwindSafe(|| Code::of(engine, &as_component(bytes)?, cache).map_err(damaged));
    catch_unwind(compile).unwrap_or_else(|_| Err(damaged("the compiler gave up on it")))
}

/// Wraps a core module that carries its WIT, so that authors need no tool for that.
fn as_component(bytes: &[u8]) -> Result<Cow<'_, [u8]>, LoadError> {
    match bytes {
        [] => return Err(LoadError::Empty),
        [0, b'a', b's', b'm', ..] => {}
        _ => return Err(LoadError::NotWasm),
    }
    let mut carries_wit = false;
    for payload in Parser::new(0).parse_all(bytes) {
        carries_wit |= matches!(payload.map_err(damaged)?, Payload::CustomSection(section) if section.name().starts_with("component-type"));
    }
    let component: Cow<'_, [u8]> = if Parser::is_component(bytes) {
        bytes.into()
    } else if carries_wit {
        let encoder = ComponentEncoder::default().module(bytes).map_err(damaged)?;
        let encoder =
            encoder.adapter(WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER);
        encoder.and_then(|mut encoder| encoder.encode()).map_err(damaged)?.into()
    } else {
        return Err(LoadError::NoHook);
    };
    if defines_resources(&component) { Err(LoadError::OwnResources) } else { Ok(component) }
}

/// Their handles live in host memory that no limit of the store covers.
fn defines_resources(component: &[u8]) -> bool {
    Parser::new(0).parse_all(component).any(|payload| match payload {
        Ok(Payload::ComponentCanonicalSection(functions)) => functions
            .into_iter()
            .any(|function| matches!(function, Ok(CanonicalFunction::ResourceNew { .. }))),
        _ => false,
    })
}

/// The interface and version in a name such as `talkburst:policy/host@1.0.0`.
pub(super) fn own_interface(name: &str) -> Option<(&str, &str)> {
    let rest = name.strip_prefix(PACKAGE)?;
    Some(rest.split_once('@').unwrap_or((rest, "(no version)")))
}

pub(super) fn describe(
    Code { component, modules }: &Code,
    sha256: &str,
) -> Result<(Description, Vec<(Hook, ComponentExportIndex)>), LoadError> {
    let (ty, engine) = (component.component_type(), component.engine());
    let (mut decide, mut built_for) = (Vec::new(), None);
    for (name, _) in ty.exports(engine) {
        let Some((interface, version)) = own_interface(name) else { continue };
        let other_version = || LoadError::OtherVersion(one_line(version));
        if version.split('.').next() != INTERFACE_VERSION.split('.').next() {
            return Err(other_version());
        }
        // A hook that we would never ask must not be dropped in silence.
        let hook: Hook = match interface.parse() {
            Ok(hook) => hook,
            Err(_) if KNOWN_VERSIONS.contains(&version) => continue,
            Err(_) => return Err(other_version()),
        };
        let function = component.get_export_index(component.get_export_index(None, name).as_ref(), "decide");
        decide.push((
            hook,
            function.ok_or_else(|| LoadError::Mismatch(hook.name().into(), "it has no `decide`".into()))?,
        ));
        built_for = Some(one_line(version));
    }
    decide.sort_by_key(|(hook, _)| *hook);
    let description = Description {
        hooks: decide.iter().map(|(hook, _)| *hook).collect(),
        imports: ty
            .imports(engine)
            .filter(|(name, _)| !modules.contains_key(*name))
            .map(|(name, _)| one_line(name))
            .collect(),
        version: built_for.ok_or(LoadError::NoHook)?,
        sha256: sha256.to_owned(),
    };
    Ok((description, decide))
}
