//! Machine code for a component: from another plugin that has it, from the cache, or from the compiler.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread;

use parking_lot::Mutex;
use wasmtime::component::Component;
use wasmtime::{Engine, Module};

use super::cache::{Cacheable, Entry};
use super::sha256;
use super::split::{Split, split};
use crate::stepwise::lower_thread_priority;

/// Each further thread of the compiler needs this much to be worth starting.
const BYTES_PER_THREAD: usize = 128 * 1024;
/// Smaller components compile in less time than a file is worth.
const SMALLEST_CACHED: usize = 512 * 1024;
const HELPER_NICENESS: i32 = 19;

/// By their digests. All plugins of one language, and all their versions, share an interpreter.
static MODULES_IN_USE: Mutex<BTreeMap<String, Weak<Module>>> = Mutex::new(BTreeMap::new());

#[derive(Clone)]
pub(super) struct Code {
    pub component: Component,
    /// The modules that were taken out of it, by the names that it imports them under.
    pub modules: BTreeMap<String, Arc<Module>>,
}

impl Code {
    pub fn of(engine: &Engine, component: &[u8], cache: Option<&Path>) -> wasmtime::Result<Self> {
        // Whatever is wrong with the parts is then reported of the file as its author knows it.
        match split(component).map(|parts| Self::of_parts(engine, parts, cache)) {
            Some(Ok(code)) => Ok(code),
            _ => Self::of_whole(engine, component, cache),
        }
    }

    fn of_whole(engine: &Engine, wasm: &[u8], cache: Option<&Path>) -> wasmtime::Result<Self> {
        let cache = cache.filter(|_| wasm.len() >= SMALLEST_CACHED);
        Ok(Self { component: cached(engine, wasm, &sha256(wasm), cache)?, modules: BTreeMap::new() })
    }

    fn of_parts(engine: &Engine, parts: Split, cache: Option<&Path>) -> wasmtime::Result<Self> {
        let mut code = Self::of_whole(engine, &parts.shell, cache)?;
        for (name, wasm) in parts.modules {
            code.modules.insert(name, shared_module(engine, &wasm, cache)?);
        }
        Ok(code)
    }
}

fn shared_module(engine: &Engine, wasm: &[u8], cache: Option<&Path>) -> wasmtime::Result<Arc<Module>> {
    let digest = sha256(wasm);
    let in_use = MODULES_IN_USE.lock().get(&digest).and_then(Weak::upgrade);
    if let Some(module) = in_use {
        // The next start should find it too.
        cache.and_then(|dir| Entry::of(dir, engine, &digest)).inspect(|entry| entry.keep(module.as_ref()));
        return Ok(module);
    }
    let module = Arc::new(cached(engine, wasm, &digest, cache)?);
    let mut in_use = MODULES_IN_USE.lock();
    in_use.retain(|_, module| module.strong_count() > 0);
    in_use.insert(digest, Arc::downgrade(&module));
    Ok(module)
}

fn cached<T: Cacheable>(
    engine: &Engine,
    wasm: &[u8],
    digest: &str,
    cache: Option<&Path>,
) -> wasmtime::Result<T> {
    let entry = cache.and_then(|dir| Entry::of(dir, engine, digest));
    if let Some(code) = entry.as_ref().and_then(|entry| entry.read(engine)) {
        return Ok(code);
    }
    let code = compiler_threads(wasm.len())?.install(|| T::compile(engine, wasm))?;
    entry.inspect(|entry| entry.write(&code));
    Ok(code)
}

/// One thread at the caller's priority, so that a busy machine still gets it done, and others that take only idle cores.
fn compiler_threads(bytes: usize) -> Result<rayon::ThreadPool, rayon::ThreadPoolBuildError> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    rayon::ThreadPoolBuilder::new()
        .num_threads(cores.min(1 + bytes / BYTES_PER_THREAD))
        .thread_name(|_| "plugin-compiler".into())
        .start_handler(|number| {
            if number > 0 {
                lower_thread_priority(HELPER_NICENESS);
            }
        })
        .build()
}
