//! Users and groups that come from elsewhere than the configuration.

use std::collections::HashMap;
use std::sync::Arc;

use talkburst_poc::{self as poc, Address};

use super::Shared;
use crate::Error;
use crate::config::{ConfigError, Group, User};
use crate::store::{Row, Table, position, presence, unguarded};

/// Users and groups that your program keeps. It is asked for any address that the server does not know itself.
///
/// Its methods run on the signalling task, several times in a call, so they must answer from memory.
/// Addresses come in one form, such as `sip:ann@poc.example`, with the domain in lower case.
pub trait Directory: Send + Sync + 'static {
    /// The user with this address.
    fn user(&self, address: &str) -> Option<User>;

    /// The group with this address.
    fn group(&self, address: &str) -> Option<Group> {
        let _ = address;
        None
    }
}

pub(crate) struct ExternalDirectory<D>(pub D);

fn valid<T>(resolved: Result<T, String>) -> Option<Arc<T>> {
    resolved
        .map_err(|cause| tracing::warn!("the directory gave an entry that is not valid: {cause}"))
        .ok()
        .map(Arc::new)
}

impl<D: Directory> poc::Source for ExternalDirectory<D> {
    fn user(&self, address: &Address) -> Option<Arc<poc::User>> {
        valid(self.0.user(address.as_str())?.resolve()).filter(|user| user.address == *address)
    }

    fn group(&self, address: &Address) -> Option<Arc<poc::Group>> {
        valid(self.0.group(address.as_str())?.resolve()).filter(|group| group.address == *address)
    }
}

#[derive(Clone)]
pub(crate) enum Entry {
    User(Arc<poc::User>),
    Group(Arc<poc::Group>),
}

impl Entry {
    fn parse(table: Table, json: &str) -> Result<Self, String> {
        let unreadable = |error: serde_json::Error| error.to_string();
        Ok(match table {
            Table::Groups => {
                Self::Group(serde_json::from_str::<Group>(json).map_err(unreadable)?.resolve()?.into())
            }
            _ => Self::User(serde_json::from_str::<User>(json).map_err(unreadable)?.resolve()?.into()),
        })
    }

    fn place(&self) -> (Table, &Address) {
        match self {
            Self::User(user) => (Table::Users, &user.address),
            Self::Group(group) => (Table::Groups, &group.address),
        }
    }

    fn add_to(self, directory: &mut poc::Directory) {
        match self {
            Self::User(user) => directory.users.insert_mut(user.address.clone(), user),
            Self::Group(group) => directory.groups.insert_mut(group.address.clone(), group),
        }
    }
}

fn table_of(directory: &poc::Directory, address: &Address) -> Option<Table> {
    let user = directory.users.contains_key(address).then_some(Table::Users);
    user.or(directory.groups.contains_key(address).then_some(Table::Groups))
}

pub(crate) enum Written {
    User(Box<User>),
    Group(Box<Group>),
}

/// A user or a group that is fit to be stored.
pub(crate) struct Checked {
    entry: Entry,
    row: Row,
    is_new: bool,
}

/// What was added while the server ran, in this run or an earlier one.
#[derive(Default)]
pub(crate) struct RuntimeEntries {
    pub entries: HashMap<Address, Entry>,
    pub source: Option<Arc<dyn poc::Source>>,
}

impl RuntimeEntries {
    /// Completes a directory from the configuration, which wins where both have an address.
    pub(super) fn complete(&mut self, directory: &mut poc::Directory) {
        self.entries.retain(|address, _| table_of(directory, address).is_none());
        self.entries.values().for_each(|entry| entry.clone().add_to(directory));
        directory.source = self.source.clone();
    }
}

/// A row of the store, read.
#[expect(clippy::large_enum_variant, reason = "nearly every row is of the largest kind")]
enum Change {
    Presence(Address, poc::Stored),
    Entry(Address, Option<Entry>),
    Position(Address, Option<poc::Position>),
}

impl Change {
    /// `None` for a row that is not the core's.
    fn of(row @ Row { table, address, json }: &Row) -> Result<Option<Self>, String> {
        let read = || {
            Ok(Some(match table {
                Table::Plugins
                | Table::Invitations
                | Table::Radios
                | Table::Lookups
                | Table::Overrides
                | Table::Sessions => {
                    return Ok(None);
                }
                Table::Positions => {
                    Self::Position(address.parse()?, json.as_deref().map(position::parse).transpose()?)
                }
                Table::Contacts | Table::Settings => {
                    presence::parse(row).map(|(user, stored)| Self::Presence(user, stored))?
                }
                _ => Self::Entry(
                    address.parse()?,
                    json.as_ref().map(|json| Entry::parse(*table, json)).transpose()?,
                ),
            }))
        };
        read().map_err(|cause: String| format!("its entry for {address} is damaged: {cause}"))
    }
}

/// What a store held at the start.
#[derive(Default)]
pub(crate) struct StoredState {
    pub(super) entries: Vec<(Address, Entry)>,
    pub(super) presences: Vec<(Address, poc::Stored)>,
    pub(super) positions: Vec<(Address, Option<poc::Position>)>,
    #[cfg(feature = "web")]
    pub(super) sign_ins: super::SignIns,
}

impl StoredState {
    pub fn read(rows: &[Row]) -> Result<Self, String> {
        let mut state = Self::default();
        for row in rows {
            #[cfg(feature = "web")]
            state.sign_ins.take_in(row)?;
            match Change::of(row)? {
                Some(Change::Presence(user, part)) => state.presences.push((user, part)),
                Some(Change::Entry(address, Some(entry))) => state.entries.push((address, entry)),
                Some(Change::Position(user, position)) => state.positions.push((user, position)),
                Some(Change::Entry(_, None)) | None => {}
            }
        }
        Ok(state)
    }
}

fn set_entry(core: &mut poc::Core, address: &Address, entry: Option<Entry>) {
    core.edit_directory(address, |directory| {
        directory.remove(address);
        if let Some(entry) = entry {
            entry.add_to(directory);
        }
    });
}

impl Shared {
    /// Applies changes that some node has stored.
    #[cfg(feature = "redis")]
    pub async fn take_in(&self, rows: &[Row]) {
        let read = |row| {
            #[cfg(feature = "web")]
            self.sign_ins
                .take_in(row)
                .unwrap_or_else(|cause| tracing::error!("the cluster's store: {cause}"));
            Change::of(row).inspect_err(|cause| tracing::error!("the cluster's store: {cause}")).ok()?
        };
        let (mut changes, mut added): (Vec<_>, _) = (rows.iter().filter_map(read).collect(), None);
        if changes.iter().any(|change| matches!(change, Change::Entry(..))) {
            let added = added.insert(self.added.lock().await);
            let Ok(directory) = self.directory().await else { return };
            changes.retain(|change| {
                let Change::Entry(address, entry) = change else { return true };
                let is_configured =
                    added.entries.remove(address).is_none() && table_of(&directory, address).is_some();
                added
                    .entries
                    .extend(entry.clone().filter(|_| !is_configured).map(|entry| (address.clone(), entry)));
                !is_configured
            });
        }
        #[cfg(feature = "web")]
        let removed = self.contacts_removed.clone();
        let apply = move |core: &mut poc::Core, change| match change {
            Change::Presence(user, part) => {
                #[cfg(feature = "web")]
                if matches!(part, poc::Stored::Contact(_, None)) {
                    let _ = removed.send(user.clone());
                }
                core.restore(user, part)
            }
            Change::Entry(address, entry) => set_entry(core, &address, entry),
            Change::Position(user, position) => core.restore_position(&user, position),
        };
        let _ = self
            .signalling
            .with(move |signalling| changes.into_iter().for_each(|one| apply(&mut signalling.core, one)))
            .await;
        if added.is_some() {
            self.directory_edits.send_replace(());
        }
    }

    pub async fn put_user(&self, user: User) -> Result<(), Error> {
        self.put(Written::User(Box::new(user))).await
    }

    pub async fn put_group(&self, group: Group) -> Result<(), Error> {
        self.put(Written::Group(Box::new(group))).await
    }

    async fn put(&self, written: Written) -> Result<(), Error> {
        let mut added = self.added.lock().await;
        let checked = self.check(written, &*self.directory().await?).map_err(ConfigError::new)?;
        self.put_all(&mut added, vec![checked]).await
    }

    pub fn check(&self, written: Written, directory: &poc::Directory) -> Result<Checked, String> {
        let (entry, json) = match written {
            Written::User(user) => (
                Entry::User(user.resolve()?.into()),
                serde_json::json!(user.with_password_hashed(self.factory.domain())?),
            ),
            Written::Group(group) => (Entry::Group(group.resolve()?.into()), serde_json::json!(group)),
        };
        let (table, address) = entry.place();
        if table_of(directory, address).is_some_and(|present| present != table) || *address == self.factory {
            return Err(format!("{address} is already the address of something else"));
        }
        Ok(Checked {
            is_new: table_of(directory, address).is_none(),
            row: Row { table, address: address.to_string(), json: Some(json.to_string()) },
            entry,
        })
    }

    /// Stores all or none. `added` must have been locked since they were checked.
    pub async fn put_all(&self, added: &mut RuntimeEntries, all: Vec<Checked>) -> Result<(), Error> {
        let is_stored = |one: &&Checked| one.is_new || added.entries.contains_key(one.entry.place().1);
        let (rows, entries): (Vec<_>, Vec<_>) = all
            .iter()
            .filter(is_stored)
            .map(|one| (one.row.clone(), (one.entry.place().1.clone(), one.entry.clone())))
            .unzip();
        if !rows.is_empty() {
            self.save_all(rows).await?;
        }
        added.entries.extend(entries);
        // In parts, so that calls go on meanwhile.
        for part in all.chunks(256) {
            let part: Vec<_> = part.iter().map(|one| one.entry.clone()).collect();
            let set = move |core: &mut poc::Core| {
                part.into_iter().for_each(|entry| set_entry(core, &entry.place().1.clone(), Some(entry)))
            };
            self.signalling.with(move |signalling| set(&mut signalling.core)).await?;
        }
        self.directory_edits.send_replace(());
        Ok(())
    }

    /// Removes a device's contact and settings, and ends its calls here. Returns whether it had any.
    #[cfg(feature = "console")]
    pub async fn unregister(&self, user: &Address, device: poc::Device) -> Result<bool, Error> {
        let [own, same] = [user.clone(), user.clone()];
        let deletions =
            self.signalling.with(move |signalling| signalling.core.deletions_for(&own, device)).await?;
        if deletions.is_empty() {
            return Ok(false);
        }
        self.save_all(presence::writes(user, deletions.clone()).into_iter().map(|(row, _)| row).collect())
            .await?;
        let remove = move |core: &mut poc::Core| {
            deletions.into_iter().for_each(|edit| core.restore(same.clone(), edit.after));
            core.end_calls_of(&same, device);
        };
        self.signalling.with(move |signalling| remove(&mut signalling.core)).await.map(|()| true)
    }

    async fn set_entry(&self, address: Address, entry: Option<Entry>) -> Result<(), Error> {
        self.signalling.with(move |signalling| set_entry(&mut signalling.core, &address, entry)).await?;
        self.directory_edits.send_replace(());
        Ok(())
    }

    /// Returns whether `table` had the address.
    pub async fn remove(&self, table: Table, address: &str) -> Result<bool, Error> {
        let address: Address = address.parse().map_err(ConfigError::new)?;
        let mut added = self.added.lock().await;
        if table_of(&*self.directory().await?, &address) != Some(table) {
            return Ok(false);
        }
        #[cfg(feature = "web")]
        self.revoke_all(&address).await?;
        let user = address.clone();
        let presence = self
            .signalling
            .with(move |signalling| signalling.core.presences().get(&user).map(poc::Presence::deletions))
            .await?;
        let own =
            [Table::Positions, table].map(|table| Row { table, address: address.to_string(), json: None });
        let registered =
            presence::writes(&address, presence.unwrap_or_default()).into_iter().map(|(row, _)| row);
        self.save_all(registered.chain(own).collect()).await?;
        added.entries.remove(&address);
        self.set_entry(address, None).await.map(|()| true)
    }

    pub async fn directory(&self) -> Result<Arc<poc::Directory>, Error> {
        self.signalling.with(|signalling| signalling.core.directory().clone()).await
    }

    #[cfg(feature = "web")]
    pub(super) async fn save(&self, row: Row) -> Result<(), Error> {
        self.save_all(vec![row]).await
    }

    async fn save_all(&self, rows: Vec<Row>) -> Result<(), Error> {
        match &self.store {
            Some(store) => store.write(unguarded(rows)).await.map(drop),
            None => Ok(()),
        }
    }
}

#[cfg(feature = "console")]
impl Checked {
    /// As the admin API will show it.
    pub fn shown(&self) -> serde_json::Value {
        match &self.entry {
            Entry::User(user) => serde_json::json!(User::showing(user)),
            Entry::Group(group) => serde_json::json!(Group::showing(group)),
        }
    }
}
