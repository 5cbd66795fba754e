//! A waker that remembers having been woken, so that a task need not poll what has been quiet.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Wake, Waker};

pub(super) struct WakeFlag {
    is_set: AtomicBool,
    task: Waker,
}

impl WakeFlag {
    /// For the current task. It is set, so that everything is polled once.
    pub async fn new() -> Arc<Self> {
        let task = std::future::poll_fn(|context| std::task::Poll::Ready(context.waker().clone())).await;
        Arc::new(Self { is_set: AtomicBool::new(true), task })
    }

    /// Whether it has been woken since the last time of asking.
    pub fn take(&self) -> bool {
        self.is_set.load(SeqCst) && self.is_set.swap(false, SeqCst)
    }
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_set.store(true, SeqCst);
        self.task.wake_by_ref();
    }
}
