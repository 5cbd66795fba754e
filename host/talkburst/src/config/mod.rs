//! The configuration: one struct for each table of the file, and one field for each key.

mod admin_and_tls;
mod certificates;
mod check;
mod directory;
mod documents;
mod file;
mod history;
mod policy;
mod resolve;
mod sentinel_url;
mod web;

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::Deserialize;

pub use self::admin_and_tls::{Admin, Tls};
pub use self::directory::{BoxRule, Encryption, Group, GroupKind, User};
pub use self::file::ConfigError;
#[cfg(feature = "cli")]
pub(crate) use self::file::read_text;
#[cfg(any(feature = "cli", feature = "console"))]
pub(crate) use self::file::with_suggestion;
pub use self::history::{History, SessionLog};
pub use self::policy::{DecisionLog, Plugin, PluginFolder, PluginLimits, PluginMode, Table};
pub(crate) use self::sentinel_url::SentinelUrl;
#[cfg(any(feature = "console", feature = "web"))]
pub(crate) use self::web::is_loopback_name;
pub use self::web::{Acme, Web};
pub(crate) use self::{certificates::Certificates, resolve::Resolved};
#[cfg(feature = "cli")]
pub(crate) use self::{
    check::text_table,
    file::{read_toml, user_cache},
};

/// A store's location, as it may be shown.
pub(crate) fn without_password(location: &str) -> String {
    let parts =
        location.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?.1)));
    parts.map_or_else(|| location.to_owned(), |(scheme, host)| format!("{scheme}://{host}"))
}

/// Whether a store's location is meant as a URL, even if a slash is missing.
fn is_url(location: &str) -> bool {
    location.contains("://")
        || location
            .split_once(':')
            .is_some_and(|(scheme, _)| matches!(scheme.trim_end_matches("+sentinel"), "redis" | "rediss"))
}

/// What the procedures use has its default there, and only there.
fn core_defaults() -> talkburst_poc::Config {
    talkburst_poc::Config::new("")
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn recall_seconds() -> u32 {
    core_defaults().recall_time.as_secs() as u32
}

fn drain_seconds() -> u32 {
    10
}

/// Everything that the operator decides ahead of time.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The SIP domain. The conference factory is `sip:conference@<domain>`.
    #[serde(deserialize_with = "check::domain")]
    pub domain: String,
    /// The SQLite file for registrations, settings, and users and groups added while running; or `memory`;
    /// or a `redis://`, `rediss://`, `redis+sentinel://` or `rediss+sentinel://` URL, which makes this a node of a cluster.
    /// In a file, the default is that file's name with `.db`.
    #[serde(default)]
    pub store: Option<String>,
    /// A folder of OMA group documents and access rules.
    #[serde(default)]
    pub documents: Option<PathBuf>,
    /// How long `talkburst serve` lets live calls go on after SIGTERM.
    #[serde(default = "drain_seconds")]
    pub drain_seconds: u32,
    /// A server that has drained leaves its group and crisis sessions to another node, or to its own next start, and
    /// does not hang them up.
    #[serde(default)]
    pub hand_over: bool,
    /// For how long after a server was last up its sessions are still called back. 0 turns that off.
    #[serde(default = "recall_seconds")]
    pub recall_seconds: u32,
    /// `[admin]`
    #[serde(default)]
    pub admin: Admin,
    /// `[web]`
    #[serde(default)]
    pub web: Web,
    /// `[tls]`
    #[serde(default)]
    pub tls: Tls,
    /// `[sip]`
    #[serde(default)]
    pub sip: Sip,
    /// `[media]`
    #[serde(default)]
    pub media: Media,
    /// `[floor]`
    #[serde(default)]
    pub floor: Floor,
    /// `[limits]`
    #[serde(default)]
    pub limits: Limits,
    /// `[box]`
    #[serde(default, rename = "box")]
    pub network_box: NetworkBox,
    /// `[crisis]`
    #[serde(default)]
    pub crisis: Crisis,
    /// `[warnings.<language>]`: warning texts by their number. `{}` stands for the detail.
    #[serde(default, deserialize_with = "check::warnings")]
    pub warnings: BTreeMap<String, BTreeMap<u16, String>>,
    /// `[plugins]`
    #[serde(default)]
    pub plugins: PluginFolder,
    /// `[plugin.<name>]`
    #[serde(default)]
    pub plugin: BTreeMap<String, Plugin>,
    /// `[table.<name>]`
    #[serde(default)]
    pub table: BTreeMap<String, Table>,
    /// `[decision_log]`
    #[serde(default)]
    pub decision_log: DecisionLog,
    /// `[history]`
    #[serde(default)]
    pub history: History,
    /// `[session_log]`
    #[serde(default)]
    pub session_log: SessionLog,
    /// `[[user]]`
    #[serde(default, rename = "user")]
    pub users: Vec<User>,
    /// `[[group]]`
    #[serde(default, rename = "group")]
    pub groups: Vec<Group>,
}

/// Leaves out the password in a store's URL.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        macro_rules! with_store {
            ($($field:ident)*) => {{
                let Self { store, $($field),* } = self;
                f.debug_struct("Config")
                    $(.field(stringify!($field), $field))*
                    .field("store", &store.as_deref().map(without_password))
                    .finish()
            }};
        }
        with_store!(
            domain documents drain_seconds hand_over recall_seconds admin web tls sip media floor limits network_box
            crisis warnings plugins plugin table decision_log history session_log users groups
        )
    }
}

impl Config {
    /// The defaults: everything on loopback, with no users and no files.
    pub fn new(domain: &str) -> Self {
        Self {
            domain: domain.to_owned(),
            store: None,
            documents: None,
            drain_seconds: drain_seconds(),
            hand_over: false,
            recall_seconds: recall_seconds(),
            admin: Admin::default(),
            web: Web::default(),
            tls: Tls::default(),
            sip: Sip::default(),
            media: Media::default(),
            floor: Floor::default(),
            limits: Limits::default(),
            network_box: NetworkBox::default(),
            crisis: Crisis::default(),
            warnings: BTreeMap::new(),
            plugins: PluginFolder::default(),
            plugin: BTreeMap::new(),
            table: BTreeMap::new(),
            decision_log: DecisionLog::default(),
            history: History::default(),
            session_log: SessionLog::default(),
            users: Vec::new(),
            groups: Vec::new(),
        }
    }

    pub(crate) fn store_location(&self) -> Option<&str> {
        self.store.as_deref().filter(|store| !store.eq_ignore_ascii_case("memory"))
    }

    pub(crate) fn is_clustered(&self) -> bool {
        let scheme = self.store.as_ref().and_then(|store| store.split_once("://"));
        matches!(scheme, Some(("redis" | "rediss" | "redis+sentinel" | "rediss+sentinel", _)))
    }

    pub(crate) fn table_files(&self) -> BTreeMap<String, PathBuf> {
        self.table.iter().map(|(name, table)| (name.clone(), table.file.clone())).collect()
    }

    /// For keeping, once the users and groups are resolved.
    pub(crate) fn without_directory(self) -> Self {
        Self { users: Vec::new(), groups: Vec::new(), ..self }
    }

    /// The other files that a reload reads.
    #[cfg(feature = "cli")]
    pub(crate) fn files_beside(&self) -> Vec<PathBuf> {
        let Tls { certificate, key, authorities } = self.tls.clone();
        let documents = self.documents.iter().flat_map(|dir| documents::list(dir).unwrap_or_default());
        [certificate, key, authorities].into_iter().flatten().chain(documents).collect()
    }
}

/// Signalling.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Sip {
    /// Such as `udp://127.0.0.1:5060`. Port 0 picks a free one.
    #[serde(deserialize_with = "check::each_listener")]
    pub listen: Vec<String>,
    /// The address in Via and Contact, where it differs from the one listened on.
    pub advertise: Option<IpAddr>,
    /// Addresses or networks whose requests are believed, P-Asserted-Identity included.
    #[serde(deserialize_with = "check::each_network")]
    pub trusted_peers: Vec<String>,
    /// The SIP core, for addresses that are not served here.
    #[serde(deserialize_with = "check::optional_uri")]
    pub next_hop: Option<String>,
    /// Where a `next_hop` with a name is looked up. The default is the system's servers.
    #[serde(deserialize_with = "check::dns_servers")]
    pub dns_servers: Vec<SocketAddr>,
    /// `MD5` and `SHA-256`, in the order in which a challenge offers them.
    #[serde(deserialize_with = "check::each_algorithm")]
    pub digest_algorithms: Vec<String>,
    /// How long someone with no network box rings.
    pub ring_seconds: u32,
    /// A participant that gives no sign of life for this long is taken out of its session. 0 turns that off.
    pub silence_seconds: u32,
    /// The session interval that we ask for (RFC 4028); at least 90.
    pub session_seconds: u32,
    /// The shortest life of a registration, publication or subscription.
    pub min_expires: u32,
    /// The longest.
    pub max_expires: u32,
}

impl Default for Sip {
    fn default() -> Self {
        let core = core_defaults();
        Self {
            listen: vec!["udp://127.0.0.1:5060".into(), "tcp://127.0.0.1:5060".into()],
            advertise: None,
            trusted_peers: Vec::new(),
            next_hop: None,
            dns_servers: Vec::new(),
            digest_algorithms: core.digest_algorithms.iter().map(ToString::to_string).collect(),
            ring_seconds: core.ring_time.as_secs() as u32,
            silence_seconds: core.silence_limit.map_or(0, |limit| limit.as_secs() as u32),
            session_seconds: core.session_seconds,
            min_expires: core.min_expires,
            max_expires: core.max_expires,
        }
    }
}

/// RTP and floor control.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Media {
    /// The address of the media sockets. The default is that of the first SIP listener.
    pub address: Option<IpAddr>,
    /// The address in SDP, where it differs.
    pub advertise: Option<IpAddr>,
    /// The first and last port. Ports in use by others are skipped.
    pub ports: [u16; 2],
    /// The stock answer to the `media-path` hook.
    pub anchor: bool,
    /// Whether members must use SRTP. A group may say otherwise.
    #[serde(deserialize_with = "check::word")]
    pub encryption: Encryption,
    /// URL prefixes of the content servers (EMCS) that an invitation may refer to.
    pub content_origins: Vec<String>,
}

impl Default for Media {
    fn default() -> Self {
        Self {
            address: None,
            advertise: None,
            ports: [20_000, 29_999],
            anchor: core_defaults().anchor,
            encryption: Encryption::Optional,
            content_origins: Vec::new(),
        }
    }
}

/// The timers of floor control.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Floor {
    /// The stock limit on one talk burst.
    pub talk_seconds: u16,
    /// A talker that sends nothing for this long loses the floor.
    pub end_of_media_seconds: f64,
    /// How long a talker may go on after being revoked for talking too long.
    pub grace_seconds: f64,
    /// The gap between repeats of Revoke.
    pub revoke_repeat_seconds: f64,
    /// How long a revoked talker must wait.
    pub retry_after_seconds: f64,
    /// A session with no talk for this long ends, unless it is a chat or a crisis. 0 turns this off.
    pub idle_session_seconds: f64,
    /// The gap between repeats of Connect and Disconnect.
    pub connect_repeat_seconds: f64,
    /// How often they are repeated.
    pub connect_repeats: u8,
}

impl Default for Floor {
    fn default() -> Self {
        let talkburst_poc::Config { floor: timers, talk_seconds, idle_session, .. } = core_defaults();
        Self {
            talk_seconds,
            end_of_media_seconds: timers.end_of_media.as_secs_f64(),
            grace_seconds: timers.grace.as_secs_f64(),
            revoke_repeat_seconds: timers.revoke_repeat.as_secs_f64(),
            retry_after_seconds: timers.retry_after.as_secs_f64(),
            idle_session_seconds: idle_session.unwrap_or_default().as_secs_f64(),
            connect_repeat_seconds: timers.connect_repeat.as_secs_f64(),
            connect_repeats: timers.connect_repeats,
        }
    }
}

/// How much the server takes on.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// Sessions controlled here, plus calls relayed for other servers.
    pub sessions: usize,
    /// Participants of a session whose group sets no limit, and entries of a URI list.
    pub participants: usize,
    /// Registered contacts of one user.
    pub contacts: usize,
    /// New requests a second from one address that is not a trusted peer.
    pub requests_per_source: u32,
    /// How long one call may wait for slow plugins, in all.
    pub plugin_wait_milliseconds: u32,
    /// Questions that may wait for slow plugins at once. Crisis and priority calls have as many again.
    pub waiting_decisions: usize,
    /// The CPU time that may be set aside for converting codecs, in percent of one core. The default is half of all cores.
    pub conversion_percent: u32,
    /// Open TCP and TLS connections.
    pub connections: usize,
    /// Open TCP connections from one address that is not a trusted peer.
    pub connections_per_source: usize,
    /// A connection that carries nothing for this long is closed.
    pub idle_connection_seconds: u32,
    /// So is one that takes this long over one message, or to send its first.
    pub slow_connection_seconds: u32,
}

impl Default for Limits {
    fn default() -> Self {
        let core = core_defaults();
        Self {
            sessions: core.max_sessions,
            participants: core.max_participants,
            contacts: core.max_contacts,
            requests_per_source: core.requests_per_source,
            plugin_wait_milliseconds: core.plugin_wait.as_millis() as u32,
            waiting_decisions: core.max_waiting_decisions,
            conversion_percent: core.conversion_percent * cores() as u32,
            connections: 50_000,
            connections_per_source: 1000,
            idle_connection_seconds: 7200,
            slow_connection_seconds: 30,
        }
    }
}

/// The network PoC Box.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NetworkBox {
    /// An outside box. The default is the built-in recorder.
    #[serde(deserialize_with = "check::optional_uri")]
    pub address: Option<String>,
    /// How long a user with a box rings before the box is considered. A crisis entity or a dispatcher
    /// rings as long before the next is tried.
    pub alert_seconds: u32,
    /// Where the built-in recorder keeps its files. In a file, the default is `recordings`.
    pub dir: Option<PathBuf>,
    /// The recorder takes no more calls while its folder holds this much.
    pub max_bytes: u64,
}

impl Default for NetworkBox {
    fn default() -> Self {
        Self {
            address: None,
            alert_seconds: core_defaults().alert_time.as_secs() as u32,
            dir: None,
            max_bytes: 1 << 30,
        }
    }
}

/// Crisis handling.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Crisis {
    /// Who is invited to a crisis, after the group's own entity.
    #[serde(deserialize_with = "check::optional_uri")]
    pub entity: Option<String>,
}
