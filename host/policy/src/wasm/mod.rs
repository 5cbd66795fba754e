//! Plugins as WebAssembly components, in a sandbox.

mod cache;
mod compile;
mod engine;
mod imports;
mod sandbox;
mod wasi;

use std::path::Path;

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use wasmtime::component::{ComponentExportIndex, InstancePre};
use wasmtime::{AsContextMut, Store, Trap};

pub use self::compile::{Description, LoadError};
use self::sandbox::Sandbox;
use crate::hook::Exports;
use crate::{Hook, Host, Limits, Question, Verdict};

/// Starting an instance may take this many decisions' worth of fuel and time.
const START_ALLOWANCE: u32 = 4;

/// Why a plugin gave no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// An endless loop, or too much work.
    #[error("it ran out of fuel")]
    Fuel,
    /// The deadline behind fuel passed.
    #[error("it ran out of time")]
    Time,
    /// It wanted more than its limit of memory.
    #[error("it went over its memory limit")]
    Memory,
    /// It wanted more than its limit of table elements.
    #[error("it went over its table limit")]
    Tables,
    /// It recursed too deeply.
    #[error("it overflowed its stack")]
    Stack,
    /// It called this WASI function, which would sleep or reach outside the sandbox.
    #[error("it called {0}, but plugins have no files, network or sleep")]
    Forbidden(String),
    /// Any other trap, in the runtime's words.
    #[error("it trapped: {0}")]
    Trap(String),
}

impl From<wasmtime::Error> for Failure {
    fn from(error: wasmtime::Error) -> Self {
        match (error.downcast_ref::<Self>(), error.downcast_ref::<Trap>()) {
            (Some(failure), _) => failure.clone(),
            (_, Some(Trap::OutOfFuel)) => Self::Fuel,
            (_, Some(Trap::Interrupt)) => Self::Time,
            (_, Some(Trap::StackOverflow)) => Self::Stack,
            _ => Self::Trap(one_line(&error.root_cause().to_string())),
        }
    }
}

/// Error texts can quote names from the plugin, so they are cut and kept to one line.
fn one_line(text: &str) -> String {
    format!("{:.400}", text.split_whitespace().collect::<Vec<_>>().join(" ").replace(char::is_control, ""))
}

pub(crate) fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

pub(crate) struct WasmPlugin {
    pub description: Description,
    linked: InstancePre<Sandbox>,
    decide: Vec<(Hook, ComponentExportIndex)>,
    /// Never contended in a server, where one task asks every question.
    warm: Mutex<Option<WarmInstance>>,
}

struct WarmInstance {
    store: Store<Sandbox>,
    exports: Exports,
    limits: Limits,
    /// Past this much memory the instance is replaced, so that a leak never reaches the limit.
    memory_mark: usize,
}

impl WasmPlugin {
    pub fn load(
        bytes: &[u8],
        sha256: &str,
        limits: &Limits,
        cache: Option<&Path>,
    ) -> Result<Self, LoadError> {
        let component = compile::component(bytes, sha256, cache)?;
        let (description, decide) = compile::describe(&component, sha256)?;
        let linked = imports::link(&component, &description)?;
        let plugin = Self { description, linked, decide, warm: Mutex::new(None) };
        *plugin.warm.lock() = Some(plugin.start(limits)?);
        Ok(plugin)
    }

    /// The same code, with an instance of its own.
    pub fn twin(&self) -> Self {
        let (description, linked, decide) =
            (self.description.clone(), self.linked.clone(), self.decide.clone());
        Self { description, linked, decide, warm: Mutex::new(None) }
    }

    fn start(&self, limits: &Limits) -> Result<WarmInstance, LoadError> {
        let failed = |error: wasmtime::Error| LoadError::Start(error.into());
        let mut store = Store::new(self.linked.engine(), Sandbox::new(limits));
        store.limiter(|sandbox| sandbox);
        store.set_hostcall_fuel(limits.verdict_bytes);
        store.set_fuel(limits.fuel.saturating_mul(START_ALLOWANCE.into())).map_err(failed)?;
        let _running = engine::allow(&mut store, limits.time.saturating_mul(START_ALLOWANCE));
        let instance = self.linked.instantiate(&mut store).map_err(failed)?;
        let mut exports = Exports::default();
        for (hook, decide) in &self.decide {
            let mismatch = |error: wasmtime::Error| {
                LoadError::Mismatch(hook.name().into(), one_line(&format!("{error:#}")))
            };
            exports.bind(*hook, &instance, &mut store, decide).map_err(mismatch)?;
        }
        let memory_mark = store.data().memory_bytes.midpoint(limits.memory_bytes);
        Ok(WarmInstance { store, exports, limits: *limits, memory_mark })
    }

    /// Returns the answer, and the fuel that it took.
    pub fn decide(
        &self,
        question: &Question,
        host: &mut Host,
        limits: &Limits,
    ) -> (Result<Option<Verdict>, Failure>, u64) {
        let mut slot = self.warm.lock();
        let warm = match slot.as_mut().filter(|warm| warm.limits == *limits) {
            Some(warm) => warm,
            None => match self.start(limits) {
                Ok(warm) => slot.insert(warm),
                Err(LoadError::Start(failure)) => return (Err(failure), 0),
                Err(other) => return (Err(Failure::Trap(other.to_string())), 0),
            },
        };
        let store = &mut warm.store;
        std::mem::swap(&mut store.data_mut().host, host);
        let running = engine::allow(store, limits.time);
        let answer =
            store.set_fuel(limits.fuel).and_then(|()| warm.exports.call(store.as_context_mut(), question));
        drop(running);
        std::mem::swap(&mut store.data_mut().host, host);
        let fuel = limits.fuel - store.get_fuel().unwrap_or(0);
        // A trap poisons the instance.
        if answer.is_err() || store.data().memory_bytes > warm.memory_mark {
            *slot = None;
        }
        (answer.map_err(Failure::from), fuel)
    }
}
