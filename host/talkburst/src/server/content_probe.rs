//! Asks a content server whether it has what an invitation refers to.

use std::sync::Arc;
use std::time::Duration;

use talkburst_poc::ProbeId;
use tokio::sync::{Semaphore, mpsc};

use super::signalling::Task;

/// A probe that finds no permit gets no answer, and the core then treats the content as missing.
pub(super) fn start(id: ProbeId, url: String, permits: &Arc<Semaphore>, tasks: mpsc::WeakSender<Task>) {
    let Ok(permit) = permits.clone().try_acquire_owned() else { return };
    tokio::task::spawn_blocking(move || {
        let agent = ureq::Agent::config_builder()
            .max_redirects(0)
            .proxy(None)
            .timeout_global(Some(Duration::from_secs(2)))
            .build();
        let available =
            agent.new_agent().head(&url).call().is_ok_and(|response| response.status().is_success());
        drop(permit);
        if let Some(tasks) = tasks.upgrade() {
            let _ = tasks.blocking_send(Box::new(move |signalling| signalling.core.probed(id, available)));
        }
    });
}
