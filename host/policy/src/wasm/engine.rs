//! The process's one wasmtime engine, and the clock behind its deadlines.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::{Config, Engine, Store};

/// Each tick wakes a thread, which costs as much as a message.
const TICK: Duration = Duration::from_millis(25);
/// The clock stops after this many ticks with no plugin running, so that an idle server sleeps.
const IDLE_TICKS: u32 = 40;

static RUNTIME: LazyLock<Result<(Engine, Thread), String>> = LazyLock::new(start);
static RUNNING: AtomicUsize = AtomicUsize::new(0);
static USED: AtomicBool = AtomicBool::new(false);
static STOPPED: AtomicBool = AtomicBool::new(false);

fn start() -> Result<(Engine, Thread), String> {
    let mut config = Config::new();
    config.consume_fuel(true).epoch_interruption(true).wasm_backtrace_max_frames(None);
    let engine = Engine::new(&config).map_err(|error| error.to_string())?;
    let ticking = engine.clone();
    let clock = thread::Builder::new().name("plugin-clock".into()).spawn(move || tick(&ticking));
    Ok((engine, clock.map_err(|error| error.to_string())?.thread().clone()))
}

fn tick(engine: &Engine) {
    loop {
        let mut idle = 0;
        while idle < IDLE_TICKS {
            thread::sleep(TICK);
            engine.increment_epoch();
            idle = if USED.swap(false, Relaxed) || RUNNING.load(Relaxed) > 0 { 0 } else { idle + 1 };
        }
        // Either `allow` sees the flag and wakes us, or we see its count.
        STOPPED.store(true, SeqCst);
        if RUNNING.load(SeqCst) == 0 {
            thread::park();
        }
        STOPPED.store(false, SeqCst);
    }
}

pub(super) fn engine() -> Result<&'static Engine, &'static str> {
    RUNTIME.as_ref().map(|(engine, _)| engine).map_err(String::as_str)
}

/// Keeps the clock going while a plugin runs.
pub(super) struct Running(());

/// Gives the store's next call at least `time`.
pub(super) fn allow<T>(store: &mut Store<T>, time: Duration) -> Running {
    RUNNING.fetch_add(1, SeqCst);
    USED.store(true, Relaxed);
    if STOPPED.load(SeqCst)
        && let Ok((_, clock)) = &*RUNTIME
    {
        clock.unpark();
    }
    let ticks = u32::try_from(time.as_millis()).unwrap_or(u32::MAX).div_ceil(TICK.subsec_millis());
    store.set_epoch_deadline(u64::from(ticks) + 1);
    Running(())
}

impl Drop for Running {
    fn drop(&mut self) {
        RUNNING.fetch_sub(1, Relaxed);
    }
}
