//! Calling back the sessions that an earlier run or another node has left.

use talkburst_poc::{Core, Recall};

use super::{Shared, unix_time};
use crate::Error;
use crate::store::session::LeftSessions;
use crate::store::unguarded;

pub(crate) fn call_back(core: &mut Core, recall: Recall) {
    let (session, count) = (recall.session, recall.participants.len());
    let of = recall.group.as_ref().map(|group| format!(" of {group}")).unwrap_or_default();
    if core.recall(recall) {
        tracing::warn!("{session}{of} has lost its server, and its participants are called back: {count}");
    } else {
        tracing::warn!("{session}{of} has lost its server, and cannot go on");
    }
}

impl Shared {
    pub async fn call_back(
        &self,
        LeftSessions { mut recalls, last_up, mut deletions }: LeftSessions,
    ) -> Result<(), Error> {
        let age = unix_time().saturating_sub(last_up);
        if !recalls.is_empty() && age.as_secs() >= self.started_with.recall_seconds.into() {
            tracing::warn!(
                "the server was down for {} s, so its sessions are not called back: {}",
                age.as_secs(),
                recalls.len()
            );
            recalls.clear();
        }
        let store = self.store.clone();
        let recall = move |core: &mut Core| {
            recalls.into_iter().for_each(|recall| call_back(core, recall));
            // Those that go on keep their records, in case this run is a short one.
            let running: std::collections::HashSet<_> =
                core.sessions().iter().map(|session| session.id.to_string()).collect();
            deletions.retain(|row| !running.contains(&row.address));
            if let Some(store) = store.filter(|_| !deletions.is_empty()) {
                store.write_later(unguarded(deletions), drop);
            }
        };
        self.signalling.with(move |signalling| recall(&mut signalling.core)).await
    }
}
