//! WASI 0.2 with nothing behind it: no files, network, environment or sleep.
//!
//! wasmtime-wasi is not used because its calls can wait, and plugins run on the signalling task.
//! What language runtimes need in order to start and to print is answered at once. Every other function
//! links, and fails the decision if it is called.

use rand::RngCore;
use wasmtime::Engine;
use wasmtime::component::types::{ComponentInstance, ComponentItem};
use wasmtime::component::{ComponentType, LinkerInstance, Lower, Resource, ResourceType, Val};

use super::imports::Context;
use super::sandbox::Sandbox;
use super::{Failure, one_line};

const MAX_HANDLES: u32 = 256;
/// The most that one call may write, or draw of random bytes.
const CHUNK: u64 = 4096;

/// Every WASI resource. None has any state.
struct Handle;

#[derive(ComponentType, Lower)]
#[component(variant)]
#[expect(dead_code, reason = "the type must match WASI's, but no operation ever fails")]
enum StreamError {
    #[component(name = "last-operation-failed")]
    Failed(Resource<Handle>),
    #[component(name = "closed")]
    Closed,
}

type Own = Resource<Handle>;
type Streamed<T> = wasmtime::Result<(Result<T, StreamError>,)>;

pub(super) fn define(
    linker: &mut LinkerInstance<'_, Sandbox>,
    name: &str,
    interface: &ComponentInstance,
    engine: &Engine,
) -> wasmtime::Result<()> {
    let unversioned = name.split('@').next().unwrap_or(name);
    for (item, export) in interface.exports(engine) {
        match export.ty {
            ComponentItem::Resource(_) => {
                linker.resource(item, ResourceType::host::<Handle>(), |mut cx, _| {
                    cx.data_mut().handles = cx.data().handles.saturating_sub(1);
                    cx.data_mut().charge(0)
                })?
            }
            ComponentItem::ComponentFunc(_) => define_function(linker, unversioned, item)?,
            _ => {}
        }
    }
    Ok(())
}

fn open(mut cx: Context<'_>) -> wasmtime::Result<(Own,)> {
    cx.data_mut().charge(0)?;
    cx.data_mut().handles += 1;
    if cx.data().handles > MAX_HANDLES {
        return Err(Failure::Trap("it opened too many WASI resources".into()).into());
    }
    Ok((Resource::new_own(0),))
}

fn define_function(
    linker: &mut LinkerInstance<'_, Sandbox>,
    interface: &str,
    name: &str,
) -> wasmtime::Result<()> {
    let mut constant = |answer: fn(u64) -> Val| {
        linker.func_new(name, move |mut cx, _, _, results| {
            results.fill(answer(cx.data().host.now()));
            cx.data_mut().charge(0)
        })
    };
    match (interface, name) {
        ("wasi:cli/environment", "get-environment" | "get-arguments") | ("wasi:filesystem/preopens", _) => {
            constant(|_| Val::List(Vec::new()))
        }
        ("wasi:cli/environment", "initial-cwd")
        | (_, "get-terminal-stdin" | "get-terminal-stdout" | "get-terminal-stderr") => {
            constant(|_| Val::Option(None))
        }
        // Both clocks stand at the decision's time, so that a replay sees what the plugin saw.
        ("wasi:clocks/wall-clock", "now") => constant(datetime),
        ("wasi:clocks/wall-clock", "resolution") => constant(|_| datetime(1)),
        ("wasi:clocks/monotonic-clock", "now") => constant(|now| Val::U64(now.saturating_mul(1_000_000_000))),
        ("wasi:clocks/monotonic-clock", "resolution") => constant(|_| Val::U64(1_000_000_000)),
        (_, "get-random-u64" | "get-insecure-random-u64") => constant(|_| Val::U64(rand::random())),
        (_, "insecure-seed") => constant(|_| Val::Tuple(vec![Val::U64(0), Val::U64(0)])),
        // Only streams give out pollables, and they are always ready.
        ("wasi:io/poll", "[method]pollable.ready") => constant(|_| Val::Bool(true)),
        ("wasi:io/poll", "[method]pollable.block") => {
            linker.func_wrap(name, |mut cx: Context<'_>, (_,): (Own,)| cx.data_mut().charge(0))
        }
        (_, "get-random-bytes" | "get-insecure-random-bytes") => {
            linker.func_wrap(name, |mut cx: Context<'_>, (length,): (u64,)| {
                if length > CHUNK {
                    return Err(Failure::Trap("it asked for too many random bytes at once".into()).into());
                }
                cx.data_mut().charge(length as usize)?;
                let mut bytes = vec![0; length as usize];
                rand::rng().fill_bytes(&mut bytes);
                Ok((bytes,))
            })
        }
        (_, "get-stdin" | "get-stdout" | "get-stderr") => linker.func_wrap(name, |cx, (): ()| open(cx)),
        ("wasi:io/streams", _) => define_stream_method(linker, name),
        ("wasi:cli/exit", _) => {
            linker.func_new(name, |_, _, _, _| Err(Failure::Trap("it exited".into()).into()))
        }
        _ => forbid(linker, interface, name),
    }
}

fn streamed<T>(mut cx: Context<'_>, result: Result<T, StreamError>) -> Streamed<T> {
    cx.data_mut().charge(0).map(|()| (result,))
}

fn define_stream_method(linker: &mut LinkerInstance<'_, Sandbox>, name: &str) -> wasmtime::Result<()> {
    match name.rsplit('.').next().unwrap_or(name) {
        "subscribe" => linker.func_wrap(name, |cx, (_,): (Own,)| open(cx)),
        "read" | "blocking-read" => {
            linker.func_wrap(name, |cx, (_, _): (Own, u64)| streamed::<Vec<u8>>(cx, Err(StreamError::Closed)))
        }
        "check-write" => linker.func_wrap(name, |cx, (_,): (Own,)| streamed(cx, Ok(CHUNK))),
        "flush" | "blocking-flush" => linker.func_wrap(name, |cx, (_,): (Own,)| streamed(cx, Ok(()))),
        "write" | "blocking-write-and-flush" => {
            linker.func_wrap(name, |mut cx: Context<'_>, (_, bytes): (Own, Vec<u8>)| -> Streamed<()> {
                cx.data_mut().charge(bytes.len())?;
                cx.data_mut().host.print(&bytes);
                Ok((Ok(()),))
            })
        }
        _ => forbid(linker, "wasi:io/streams", name),
    }
}

fn forbid(linker: &mut LinkerInstance<'_, Sandbox>, interface: &str, name: &str) -> wasmtime::Result<()> {
    let failure = Failure::Forbidden(one_line(&format!("{interface}#{name}")));
    linker.func_new(name, move |_, _, _, _| Err(failure.clone().into()))
}

fn datetime(seconds: u64) -> Val {
    Val::Record(vec![("seconds".into(), Val::U64(seconds)), ("nanoseconds".into(), Val::U32(0))])
}
