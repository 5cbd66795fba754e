//! Invitations, and the devices that are signed in to the radio. Of each secret only its SHA-256 is kept.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use talkburst_poc::Address;
use talkburst_poc::browser::RadioId;
use tokio::sync::watch;

use super::{Shared, unix_time};
use crate::Error;
use crate::config::ConfigError;
use crate::store::{Row, Table};

/// Of the JSON in both tables.
const VERSION: u32 = 1;
/// Of each kind. Beyond it, a user's oldest gives way.
const MAX_PER_USER: usize = 32;
pub(crate) const USUAL_INVITATION_LIFE: Duration = Duration::from_secs(24 * 3600);

/// An invitation, or a device's token. Times are in seconds since the Unix epoch.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Grant {
    version: u32,
    pub user: String,
    pub created: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<u64>,
    /// The User-Agent that it signed in with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent: Option<String>,
    /// Nobody was given its token, and it ends with its connection.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    transient: bool,
}

/// The hash of a secret, in hex.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key(String);

impl Key {
    pub fn of(secret: &str) -> Self {
        Self(hex::encode(Sha256::digest(secret)))
    }

    pub fn radio(&self) -> RadioId {
        RadioId(self.0.get(..16).and_then(|start| u64::from_str_radix(start, 16).ok()).unwrap_or_default())
    }
}

#[derive(Default)]
struct Grants {
    by_key: HashMap<(Table, Key), Grant>,
    by_user: HashMap<String, Vec<(Table, Key)>>,
}

#[derive(Default)]
pub(crate) struct SignIns {
    grants: Mutex<Grants>,
    /// Changes whenever a device is signed out.
    pub revocations: watch::Sender<()>,
}

impl SignIns {
    /// Takes a row of the store. It ignores those of other tables.
    pub fn take_in(&self, Row { table, address, json }: &Row) -> Result<(), String> {
        if matches!(table, Table::Invitations | Table::Radios) {
            let read = |json: &String| match serde_json::from_str::<Grant>(json) {
                Ok(grant) if grant.version == VERSION => Ok(grant),
                Ok(grant) => Err(format!("has version {}, and this release knows {VERSION}", grant.version)),
                Err(error) => Err(format!("is damaged: {error}")),
            };
            let grant = json
                .as_ref()
                .map(read)
                .transpose()
                .map_err(|cause| format!("one of its {table:?} {cause}"))?;
            self.set(*table, Key(address.clone()), grant);
        }
        Ok(())
    }

    /// Returns what was there.
    fn set(&self, table: Table, key: Key, grant: Option<Grant>) -> Option<Grant> {
        let (Grants { by_key, by_user }, place) = (&mut *self.grants.lock(), (table, key));
        let old = by_key.remove(&place);
        if let Some(old) = &old {
            by_user.entry(old.user.clone()).or_default().retain(|other| *other != place);
            if by_user.get(&old.user).is_some_and(Vec::is_empty) {
                by_user.remove(&old.user);
            }
        }
        match grant {
            Some(grant) => {
                by_user.entry(grant.user.clone()).or_default().push(place.clone());
                by_key.insert(place, grant);
            }
            None if table == Table::Radios && old.is_some() => self.revocations.send_replace(()),
            None => {}
        }
        old
    }

    /// Whose a secret is, unless it has expired.
    pub fn user_of(&self, table: Table, key: &Key) -> Option<Address> {
        let grant = self.grants.lock().by_key.get(&(table, key.clone()))?.clone();
        grant.is_valid().then(|| grant.user.parse().ok())?
    }

    /// The oldest first.
    pub fn of_user(&self, table: Table, user: &Address) -> Vec<(Key, Grant)> {
        let Grants { by_key, by_user } = &*self.grants.lock();
        let places = by_user.get(user.as_str()).into_iter().flatten().filter(|(own, _)| *own == table);
        let mut found: Vec<_> =
            places.filter_map(|place| Some((place.1.clone(), by_key.get(place)?.clone()))).collect();
        found.sort_by(|(_, one), (_, other)| one.created.total_cmp(&other.created));
        found
    }
}

impl Grant {
    fn new(user: &Address) -> Self {
        Self {
            version: VERSION,
            user: user.to_string(),
            created: unix_time().as_secs_f64(),
            expires: None,
            agent: None,
            transient: false,
        }
    }

    fn is_valid(&self) -> bool {
        self.expires.is_none_or(|expires| unix_time().as_secs() < expires)
    }
}

impl Shared {
    /// A link that signs `user` in once, and when it expires. `None` if there is no such user.
    pub async fn invite(&self, user: &Address, life: Duration) -> Result<Option<(String, u64)>, Error> {
        let url = self
            .radio_url
            .as_ref()
            .ok_or_else(|| ConfigError::new("there is no radio; set listen under [web]"))?;
        if !self.directory().await?.has_user(user) {
            return Ok(None);
        }
        let expires = (unix_time() + life).as_secs_f64().ceil() as u64;
        let secret = self
            .grant(Table::Invitations, user, Grant { expires: Some(expires), ..Grant::new(user) })
            .await?;
        // A fragment reaches no proxy's log, and a messenger that previews the link does not spend it.
        Ok(Some((format!("{url}/#invitation={secret}"), expires)))
    }

    /// Spends an invitation. Returns its user and the device's token, or `None` if it is not valid.
    pub async fn redeem(
        &self,
        invitation: &str,
        agent: Option<String>,
    ) -> Result<Option<(Address, String)>, Error> {
        let key = Key::of(invitation);
        let Some(user) = self.sign_ins.user_of(Table::Invitations, &key) else { return Ok(None) };
        // The store says who came first, since two nodes may be given one link at once.
        let was_stored = match &self.store {
            Some(store) => Some(store.take(Table::Invitations, key.0.clone()).await?),
            None => None,
        };
        let was_known = self.sign_ins.set(Table::Invitations, key, None).is_some();
        if !was_stored.unwrap_or(was_known) {
            return Ok(None);
        }
        self.sign_in(&user, agent, false).await.map(|token| Some((user, token)))
    }

    /// Returns the new device's token.
    pub async fn sign_in(
        &self,
        user: &Address,
        agent: Option<String>,
        transient: bool,
    ) -> Result<String, Error> {
        self.grant(Table::Radios, user, Grant { agent, transient, ..Grant::new(user) }).await
    }

    async fn grant(&self, table: Table, user: &Address, grant: Grant) -> Result<String, Error> {
        let secret = hex::encode(rand::random::<[u8; 16]>());
        let (key, transient) = (Key::of(&secret), grant.transient);
        self.save(Row { table, address: key.0.clone(), json: Some(serde_json::json!(grant).to_string()) })
            .await?;
        self.sign_ins.set(table, key, Some(grant));
        let (valid, expired): (Vec<_>, Vec<_>) =
            self.sign_ins.of_user(table, user).into_iter().partition(|(_, one)| one.is_valid());
        // However often a bot signs in, it pushes no device out.
        for (key, _) in valid
            .into_iter()
            .filter(|(_, one)| one.transient == transient)
            .rev()
            .skip(MAX_PER_USER)
            .chain(expired)
        {
            self.revoke(table, key).await?;
        }
        Ok(secret)
    }

    pub async fn revoke(&self, table: Table, key: Key) -> Result<(), Error> {
        self.save(Row { table, address: key.0.clone(), json: None }).await?;
        let (user, radio) = (self.sign_ins.user_of(table, &key), key.radio());
        self.sign_ins.set(table, key, None);
        if let Some(user) = user {
            let _ = self.withdraw_position(user, radio).await;
        }
        Ok(())
    }

    pub async fn withdraw_position(&self, user: Address, radio: RadioId) -> Result<(), Error> {
        self.signalling.with(move |signalling| signalling.core.withdraw_position(&user, radio.0)).await
    }

    /// Otherwise their devices would work again for whoever is given one of those addresses next.
    /// A short absence, as from a configuration that is half written, signs nobody out.
    pub(super) async fn sign_out_removed_users(self: &Arc<Self>, before: &talkburst_poc::Directory) {
        let Ok(now) = self.directory().await else { return };
        let mut removed: Vec<Address> =
            self.sign_ins.grants.lock().by_user.keys().filter_map(|user| user.parse().ok()).collect();
        removed.retain(|user| before.users.contains_key(user) && !now.has_user(user));
        let shared = Arc::downgrade(self);
        tokio::spawn(async move {
            tokio::time::sleep(talkburst_poc::SHORT_ABSENCE).await;
            let shared = shared.upgrade()?;
            let now = shared.directory().await.ok()?;
            for user in removed.iter().filter(|user| !now.has_user(user)) {
                shared.revoke_all(user).await.unwrap_or_else(|error| {
                    tracing::warn!("the radios of {user} are not signed out: {error}")
                });
            }
            Some(())
        });
    }

    /// Forgets the connections of an earlier run. In a cluster they may be another node's, and are left to give way.
    pub async fn forget_transient_sign_ins(&self) {
        let is_stale = |grant: &Grant| grant.transient && !self.started_with.is_clustered();
        let stale: Vec<_> = self
            .sign_ins
            .grants
            .lock()
            .by_key
            .iter()
            .filter(|(_, grant)| is_stale(grant))
            .map(|(place, _)| place.clone())
            .collect();
        for (table, key) in stale {
            let _ = self.revoke(table, key).await;
        }
    }

    /// Signs all of a user's devices out, and withdraws its invitations.
    pub async fn revoke_all(&self, user: &Address) -> Result<(), Error> {
        for table in [Table::Invitations, Table::Radios] {
            for (key, _) in self.sign_ins.of_user(table, user) {
                self.revoke(table, key).await?;
            }
        }
        Ok(())
    }
}
