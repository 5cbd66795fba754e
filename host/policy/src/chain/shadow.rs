//! Shadow plugins, each on a thread of its own, after the call has had its verdict.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Chain;
use super::stepwise::lower_thread_priority;
use crate::wasm::Run;
use crate::{Decision, Facts, Step};

/// Questions that may wait for one shadow, and for how long. It is skipped for any others.
const QUEUE: usize = 4096;
const LONGEST_LAG: Duration = Duration::from_secs(1);

/// A decision that has been made. It is published when the last shadow lets go of it.
struct Shadowed {
    chain: Arc<Chain>,
    facts: Arc<dyn Facts>,
    made_at: Instant,
    /// `None` once published.
    decision: Option<Decision>,
    steps: Mutex<Vec<Step>>,
}

/// With the position of the shadow in the chain.
type Queued = (Arc<Shadowed>, usize);

#[derive(Default)]
pub(crate) struct ShadowQueue {
    /// The thread starts with the first question, and ends when this is dropped.
    sender: OnceLock<Option<SyncSender<Queued>>>,
    length: Arc<AtomicUsize>,
}

impl ShadowQueue {
    pub fn is_empty(&self) -> bool {
        self.length.load(SeqCst) == 0
    }

    /// Returns whether there was room.
    fn push(&self, queued: Queued) -> bool {
        let start = || {
            let ((sender, queue), length) = (sync_channel(QUEUE), self.length.clone());
            let thread = std::thread::Builder::new().name("plugin-shadow".into());
            thread.spawn(move || serve(&queue, &length)).ok().map(|_| sender)
        };
        self.length.fetch_add(1, SeqCst);
        let has_room =
            self.sender.get_or_init(start).as_ref().is_some_and(|sender| sender.try_send(queued).is_ok());
        if !has_room {
            self.length.fetch_sub(1, SeqCst);
        }
        has_room
    }
}

fn serve(queue: &Receiver<Queued>, length: &AtomicUsize) {
    lower_thread_priority(19);
    for (shadowed, position) in queue {
        if shadowed.made_at.elapsed() > LONGEST_LAG {
            shadowed.skip(position)
        } else {
            shadowed.ask(position)
        }
        drop(shadowed);
        length.fetch_sub(1, SeqCst);
    }
}

pub(super) fn ask_then_publish(
    chain: &Arc<Chain>,
    shadows: &[usize],
    decision: Decision,
    facts: Arc<dyn Facts>,
) {
    let shadowed = Arc::new(Shadowed {
        chain: chain.clone(),
        facts,
        made_at: Instant::now(),
        decision: Some(decision),
        steps: Mutex::default(),
    });
    for &position in shadows {
        if !chain.links[position].record.shadow_queue.push((shadowed.clone(), position)) {
            shadowed.skip(position);
        }
    }
}

impl Shadowed {
    fn ask(&self, position: usize) {
        let Some(Decision { question, now, .. }) = &self.decision else { return };
        let step = self.chain.links[position].ask(
            question,
            &self.facts,
            *now,
            Run::Apart(None),
            &self.chain.subscribers,
        );
        self.steps.lock().push(step);
    }

    fn skip(&self, position: usize) {
        let Some(decision) = &self.decision else { return };
        let link = &self.chain.links[position];
        let before = link.record.hooks[decision.question.hook() as usize].skipped.fetch_add(1, Relaxed);
        if before.is_multiple_of(1000) {
            let (name, hook, count) = (&link.name, decision.question.hook(), before + 1);
            tracing::warn!(
                "shadow plugin {name} has fallen behind on {hook}; questions skipped so far: {count}"
            );
        }
    }
}

impl Drop for Shadowed {
    fn drop(&mut self) {
        let Some(mut decision) = self.decision.take() else { return };
        decision.steps.append(self.steps.get_mut());
        decision.steps.sort_by_key(|step| self.chain.links.iter().position(|link| link.name == step.plugin));
        decision.age = self.made_at.elapsed();
        self.chain.publish(decision);
    }
}
