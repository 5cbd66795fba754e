//! A waker that remembers having been woken, so that a task need not poll what has been quiet.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Wake, Waker};

pub(super) struct Bell {
    has_rung: AtomicBool,
    task: Waker,
}

impl Bell {
    /// For the current task. It has rung, so that everything is polled once.
    pub async fn new() -> Arc<Self> {
        let task = std::future::poll_fn(|context| std::task::Poll::Ready(context.waker().clone())).await;
        Arc::new(Self { has_rung: AtomicBool::new(true), task })
    }

    /// Whether it has rung since the last time of asking.
    pub fn has_rung(&self) -> bool {
        self.has_rung.load(SeqCst) && self.has_rung.swap(false, SeqCst)
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.has_rung.store(true, SeqCst);
        self.task.wake_by_ref();
    }
}
