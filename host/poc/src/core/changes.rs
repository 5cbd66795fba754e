//! What a change to the directory, or to who is online, means for the calls that are up.

use std::sync::Arc;

use super::Core;
use crate::config::Config;
use crate::directory::{Address, Directory};
use crate::presence::Half;

/// A change of a user's contacts or settings that is in force, and has been answered.
pub(super) struct PresenceChange {
    pub user: Address,
    pub before: Half,
    /// False if another node has taken the request.
    pub is_heard_here: bool,
}

impl Core {
    /// Takes a new configuration and directory.
    pub fn reconfigure(&mut self, config: Config, directory: Directory) {
        let node = &mut self.node;
        node.presences.follow(&directory, node.context.now.unix);
        node.media.reconfigure(&config);
        node.calls.sip.limit_silence(config.silence_limit);
        let hop_changed = node.context.config.next_hop != config.next_hop;
        node.context.config = Arc::new(config);
        let before = std::mem::replace(&mut node.context.directory, Arc::new(directory));
        self.name_trusted_peers();
        if hop_changed {
            self.use_numeric_next_hop();
        }
        let after = self.node.context.directory.clone();
        let is_edited = |(address, user): &(&Address, &Arc<_>)| after.users.get(*address) != Some(user);
        let users: Vec<_> =
            before.users.iter().filter(is_edited).map(|(address, _)| address.clone()).collect();
        self.follow_directory(users, (true, None));
    }

    /// Changes what the directory has for `address`. If that is then no user, it is no longer registered either.
    pub fn edit_directory(&mut self, address: &Address, edit: impl FnOnce(&mut Directory)) {
        let entry = |directory: &Directory| {
            (directory.users.get(address).cloned(), directory.groups.get(address).cloned())
        };
        let directory = Arc::make_mut(&mut self.node.context.directory);
        let before = entry(directory);
        edit(directory);
        if directory.has_user(address) {
            self.node.presences.bring_back(address, self.node.context.now.unix);
        } else {
            self.node.presences.forget(address);
        }
        let after = entry(directory);
        if after != before {
            self.follow_directory(
                before.0.map(|user| user.address.clone()).into_iter().collect(),
                (after.1 != before.1, Some(address)),
            );
        }
    }

    /// `users` have been edited or removed, and with `has_groups` so may any group have been, or `only` that one.
    fn follow_directory(&mut self, mut users: Vec<Address>, (has_groups, only): (bool, Option<&Address>)) {
        users.sort();
        let node = &mut self.node;
        if has_groups {
            self.controlling.follow_groups(node, only);
        }
        self.controlling.follow_users(node, &users);
        for user in users {
            if node.context.directory.has_user(&user) {
                self.controlling.on_online(node, &user);
            } else {
                let calls: Vec<_> = node.calls.devices.calls_of(&user).collect();
                calls.into_iter().for_each(|call| node.calls.sip.abandon(call));
                self.participating.end_calls_of(node, &user);
            }
        }
        self.run();
    }

    pub(super) fn follow_presence(&mut self, PresenceChange { user, before, is_heard_here }: PresenceChange) {
        let node = &mut self.node;
        if let Half::Contacts(before) = &before {
            let after =
                node.presences.all().get(&user).map(|presence| presence.bindings.clone()).unwrap_or_default();
            node.calls.devices.on_registered(&mut node.calls.sip, &user, [before, &after], is_heard_here);
            self.participating.on_registered(node, &user, [before, &after]);
            for old in before {
                let same = after.iter().find(|new| new.device() == old.device());
                same.into_iter()
                    .for_each(|new| node.with_outbox(|outbox, post| outbox.follow(post, [old, new])));
            }
        }
        self.participating.on_online(node, &user);
        self.controlling.on_online(node, &user);
    }
}
