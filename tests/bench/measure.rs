//! Reading what processes use, and writing the table.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::time::ClockId;
use nix::unistd::Pid;

fn microseconds_on(clock: ClockId) -> f64 {
    Duration::from(clock.now().unwrap()).as_secs_f64() * 1e6
}

/// CPU time in µs, user and system, of a process and its children. Threads that have ended count too.
pub fn cpu(process: u32) -> f64 {
    let tasks = fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
    let children: String = tasks.flat_map(|task| fs::read_to_string(task.path().join("children"))).collect();
    microseconds_on(ClockId::pid_cpu_clock_id(Pid::from_raw(process as i32)).unwrap())
        + children.split_whitespace().map(|child| cpu(child.parse().unwrap())).sum::<f64>()
}

pub fn own_thread_cpu() -> f64 {
    microseconds_on(ClockId::CLOCK_THREAD_CPUTIME_ID)
}

/// The CPU time in µs that these processes use during `work`.
pub fn cpu_during(processes: &[u32], work: impl FnOnce()) -> f64 {
    let total = || processes.iter().copied().map(cpu).sum::<f64>();
    let before = total();
    work();
    total() - before
}

/// Resident memory that is no file's, in kB.
pub fn memory(process: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1.024
}

pub fn percentile(mut samples: Vec<f64>, percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() * percent / 100]
}

pub fn microseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e6
}

/// Stops a thread that runs beside a measurement, even if that panics.
pub struct SetOnDrop<'a>(pub &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Runs `step` at even gaps until it returns `false`.
pub fn paced(gap: Duration, mut step: impl FnMut(u32) -> bool) {
    let (start, mut count) = (Instant::now(), 0);
    while step(count) {
        count += 1;
        std::thread::sleep((start + gap * count).saturating_duration_since(Instant::now()));
    }
}

fn figure(value: f64, unit: &str) -> String {
    format!("{value:.*} {unit}", if value < 10.0 { 2 } else { usize::from(value < 100.0) })
}

pub fn row(work: &str, ours: &str, beside: &str, ratio: &str, target: &str, reached: bool) {
    let verdict = if target.is_empty() {
        ""
    } else if reached {
        "reached"
    } else {
        "**missed**"
    };
    println!("| {work} | {ours} | {beside} | {ratio} | {target} | {verdict} |");
}

pub fn versus(
    work: &str,
    unit: &str,
    ours: f64,
    (peer, theirs): (&str, f64),
    at_most: impl Into<Option<f64>>,
) {
    let (beside, ratio, at_most) =
        (format!("{}: {peer}", figure(theirs, unit)), ours / theirs, at_most.into());
    let target = at_most.map(|limit| format!("≤ {limit}×")).unwrap_or_default();
    row(work, &figure(ours, unit), &beside, &format!("{ratio:.2}×"), &target, Some(ratio) <= at_most);
}

pub fn alone(work: &str, unit: &str, ours: f64, at_most: Option<f64>) {
    let target = at_most.map(|limit| format!("≤ {limit} {unit}")).unwrap_or_default();
    row(work, &figure(ours, unit), "", "", &target, Some(ours) <= at_most);
}
