use std::time::{Duration, Instant};

use anyhow::ensure;
use talkburst_policy::{Candidate, Outcome};

use super::cases::Case;
use crate::cli::say;

const ROUNDS: usize = 10_000;
/// A slow plugin gets fewer rounds.
const TIME_PER_CASE: Duration = Duration::from_secs(1);

pub fn run(cases: &[Case], candidate: &mut Candidate) -> anyhow::Result<()> {
    let (limits, mut failed) = (*candidate.limits(), 0);
    say!("The budget for one decision is {} fuel and {:?}.\n", limits.fuel, limits.time);
    say!("{:>10} {:>10} {:>11} {:>9}  case", "median", "99th", "most fuel", "of budget");
    for case in cases {
        let (ask, started) = (case.prepare(candidate), Instant::now());
        let steps: Vec<_> = (0..ROUNDS)
            .take_while(|round| *round == 0 || started.elapsed() < TIME_PER_CASE)
            .map(|_| ask())
            .collect();
        let mut times: Vec<_> = steps.iter().map(|step| step.time).collect();
        times.sort();
        let fuel = steps.iter().map(|step| step.fuel).max().unwrap_or(0);
        let (median, slow, share) =
            (times[times.len() / 2], times[times.len() * 99 / 100], fuel as f64 * 100.0 / limits.fuel as f64);
        say!("{median:>10.1?} {slow:>10.1?} {fuel:>11} {share:>8.3}%  {}", case.name);
        if let Some(step) = steps.iter().find(|step| matches!(step.outcome, Outcome::Failed(_))) {
            say!("{:>44}{}", "", step.outcome);
            failed += 1;
        }
    }
    ensure!(failed == 0, "the plugin failed in {failed} of {} cases", cases.len());
    Ok(())
}
