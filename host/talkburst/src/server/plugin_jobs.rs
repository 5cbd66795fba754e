//! Runs slow plugins, each decision on a thread of its own. The core says how many may run at once.

use std::io;

use talkburst_poc::JobId;
use talkburst_policy::stepwise::{Job, lower_thread_priority};
use tokio::sync::mpsc;

use super::signalling::Task;

/// Signalling, media and urgent calls then get nine tenths of a core that they share with such a thread.
const ORDINARY_NICENESS: i32 = 10;

/// `Core::job_finished` follows, unless this fails.
pub(super) fn start(
    id: JobId,
    job: Box<Job>,
    is_urgent: bool,
    tasks: mpsc::WeakSender<Task>,
) -> io::Result<()> {
    let run = move || {
        if !is_urgent {
            lower_thread_priority(ORDINARY_NICENESS);
        }
        let step = job.run();
        if let Some(tasks) = tasks.upgrade() {
            let _ =
                tasks.blocking_send(Box::new(move |signalling| signalling.core.job_finished(id, Some(step))));
        }
    };
    std::thread::Builder::new().name("plugin-job".into()).spawn(run).map(drop)
}
