//! From the configuration as written to what the parts of the server take.

use std::net::IpAddr;
use std::time::Duration;

use talkburst_media::floor::FloorTimers;
use talkburst_poc::{self as poc, Directory};
use talkburst_policy::PolicyOptions;
use talkburst_sip::{Listener, Transport};

use super::{Certificates, Config, ConfigError, Encryption, check, documents};

pub(crate) struct Resolved {
    pub core: poc::Config,
    pub directory: Directory,
    pub policy: PolicyOptions,
    /// Each socket to bind, with the address to give for it.
    pub listeners: Vec<(Listener, IpAddr)>,
    pub media_address: IpAddr,
    pub tls: Certificates,
    /// What is allowed, but is probably not what the operator meant.
    pub doubts: Vec<String>,
}

fn require(holds: bool, key: &str, rule: &str) -> Result<(), ConfigError> {
    if holds { Ok(()) } else { Err(ConfigError::near(key, format!("{key} {rule}"))) }
}

fn seconds(key: &str, value: f64, least: f64) -> Result<Duration, ConfigError> {
    require((least..=86_400.0).contains(&value), key, &format!("must be from {least} to 86400"))?;
    Ok(Duration::from_secs_f64(value))
}

impl Config {
    pub(crate) fn resolve(&self) -> Result<Resolved, ConfigError> {
        let listeners: Vec<Listener> = self
            .sip
            .listen
            .iter()
            .map(|text| text.parse())
            .collect::<Result<_, _>>()
            .map_err(ConfigError::new)?;
        require(!listeners.is_empty(), "listen", "needs at least one address")?;
        let media_address = self.media.address.unwrap_or(listeners[0].address.ip());
        let specific = |address: &IpAddr| !address.is_unspecified();
        let in_sdp = self.media.advertise.or(Some(media_address)).filter(specific).or(self.sip.advertise);
        let in_sdp = in_sdp.ok_or_else(|| {
            ConfigError::near(
                "listen",
                "listening on every address needs `advertise` under [sip]: the one that peers reach",
            )
        })?;
        let advertised = |listener: &Listener| {
            let same_family = |address: &IpAddr| address.is_ipv4() == listener.address.is_ipv4();
            let given = [self.sip.advertise, Some(listener.address.ip()), Some(in_sdp)]
                .into_iter()
                .flatten()
                .filter(specific)
                .find(same_family);
            Ok((
                *listener,
                given.ok_or_else(|| {
                    ConfigError::near(
                        "listen",
                        format!("{listener} has no address to give to peers; listen on a specific one"),
                    )
                })?,
            ))
        };
        let [first, last] = self.media.ports;
        require(
            first > 0 && u32::from(first).next_multiple_of(2) < last.into(),
            "ports",
            "must hold at least one even port and the next",
        )?;
        let core = self.core(in_sdp)?;
        let has_tls = listeners.iter().any(|listener| listener.transport == Transport::Tls);
        require(
            !has_tls || self.tls.certificate.is_some(),
            "tls://",
            "needs certificate and key under [tls]",
        )?;
        require(
            self.store_location().is_none_or(|store| self.is_clustered() || !super::is_url(store)),
            "store",
            "must be the path of an SQLite file, a redis://, rediss:// or redis+sentinel:// URL, or \"memory\"",
        )?;
        super::SentinelUrl::parse(self.store_location().unwrap_or_default())
            .map_err(|cause| ConfigError::near("store", cause))?;
        require(
            !self.hand_over || (core.persistent && self.recall_seconds > 0),
            "hand_over",
            "needs a store, and recall_seconds above 0",
        )?;
        self.admin.address()?;
        require(
            !self.admin.tls || self.tls.certificate.is_some(),
            "tls",
            "under [admin] needs certificate and key under [tls]",
        )?;
        require(
            self.history.max_days > 0.0 && self.history.max_days <= 36_500.0,
            "max_days",
            "must be above 0, and at most 36500",
        )?;
        self.check_web()?;
        let mut directory = self.directory(&core)?;
        let skipped = self.documents.as_ref().map(|dir| documents::load(dir, &core.domain, &mut directory));
        let mut doubts = doubts(&core, &directory, skipped.transpose()?.unwrap_or_default());
        if let Some(store) = self.store_location().filter(|store| {
            !self.is_clustered()
                && store.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
        }) {
            doubts.push(format!(
                "the store is the SQLite file {store}; for Redis, write redis:// before the address"
            ));
        }
        if self.web.listen.is_none() && self.web != super::Web::default() && !self.is_clustered() {
            doubts.push("[web] has no listen, so there is no radio".into());
        }
        Ok(Resolved {
            doubts,
            tls: Certificates::load(&self.tls)?,
            directory,
            core,
            policy: self.policy()?,
            listeners: listeners.iter().map(advertised).collect::<Result<_, _>>()?,
            media_address,
        })
    }

    /// The keys that cannot change while the server runs, and that `new` has other values for.
    pub(crate) fn fixed_keys_changed_in(&self, new: &Self) -> Vec<&'static str> {
        let connections = |Self { limits, .. }: &Self| {
            (
                limits.connections,
                limits.connections_per_source,
                limits.idle_connection_seconds,
                limits.slow_connection_seconds,
            )
        };
        let changes = [
            ("domain", !self.domain.eq_ignore_ascii_case(&new.domain)),
            ("store", self.store != new.store),
            ("[admin]", self.admin != new.admin),
            (
                "[web]",
                self.web != new.web
                    || (self.web.listen.is_some() && self.serves_https() != new.serves_https()),
            ),
            ("[sip] listen", self.sip.listen != new.sip.listen),
            ("[sip] advertise", self.sip.advertise != new.sip.advertise),
            ("[sip] session_seconds", self.sip.session_seconds != new.sip.session_seconds),
            (
                "[media] address",
                (self.media.address, self.media.advertise) != (new.media.address, new.media.advertise),
            ),
            ("[media] ports", self.media.ports != new.media.ports),
            ("[limits] on connections", connections(self) != connections(new)),
            (
                "[box] dir or max_bytes",
                (&self.network_box.dir, self.network_box.max_bytes)
                    != (&new.network_box.dir, new.network_box.max_bytes),
            ),
            ("[history]", self.history != new.history),
            ("[session_log]", self.session_log != new.session_log),
            ("[decision_log]", self.decision_log != new.decision_log),
        ];
        changes.into_iter().filter(|(_, changed)| *changed).map(|(key, _)| key).collect()
    }

    fn core(&self, media_address: IpAddr) -> Result<poc::Config, ConfigError> {
        let Self { sip, floor, limits, .. } = self;
        let uri = |text: &Option<String>| {
            text.as_deref().map(check::parse_uri).transpose().map_err(ConfigError::new)
        };
        require(sip.session_seconds >= 90, "session_seconds", "must be at least 90")?;
        require(
            sip.min_expires <= sip.max_expires && sip.max_expires > 0,
            "max_expires",
            "must be at least 1, and at least min_expires",
        )?;
        require(!sip.digest_algorithms.is_empty(), "digest_algorithms", "needs at least one")?;
        require(floor.talk_seconds > 0, "talk_seconds", "must be at least 1")?;
        // A caller gives up after 32 seconds (RFC 3261 timer F).
        require(
            (1..=30_000).contains(&limits.plugin_wait_milliseconds),
            "plugin_wait_milliseconds",
            "must be from 1 to 30000",
        )?;
        require(limits.waiting_decisions > 0, "waiting_decisions", "must be at least 1")?;
        let is_origin = |origin: &String| {
            ["http://", "https://"]
                .iter()
                .any(|scheme| origin.strip_prefix(scheme).is_some_and(|rest| !rest.is_empty()))
        };
        require(
            self.media.content_origins.iter().all(is_origin),
            "content_origins",
            "must hold http or https URLs",
        )?;
        Ok(poc::Config {
            trusted_peers: sip
                .trusted_peers
                .iter()
                .map(|peer| check::parse_network(peer))
                .collect::<Result<_, _>>()
                .map_err(ConfigError::new)?,
            next_hop: uri(&sip.next_hop)?,
            media_address,
            anchor: self.media.anchor,
            requires_encryption: self.media.encryption == Encryption::Required,
            conversion_percent: limits.conversion_percent,
            box_address: uri(&self.network_box.address)?,
            crisis_entity: uri(&self.crisis.entity)?,
            alert_time: seconds("alert_seconds", self.network_box.alert_seconds.into(), 1.0)?,
            ring_time: seconds("ring_seconds", sip.ring_seconds.into(), 1.0)?,
            silence_limit: (sip.silence_seconds > 0)
                .then(|| seconds("silence_seconds", sip.silence_seconds.into(), 4.0))
                .transpose()?,
            session_seconds: sip.session_seconds,
            min_expires: sip.min_expires,
            max_expires: sip.max_expires,
            floor: FloorTimers {
                end_of_media: seconds("end_of_media_seconds", floor.end_of_media_seconds, 0.1)?,
                grace: seconds("grace_seconds", floor.grace_seconds, 0.0)?,
                revoke_repeat: seconds("revoke_repeat_seconds", floor.revoke_repeat_seconds, 0.1)?,
                retry_after: seconds("retry_after_seconds", floor.retry_after_seconds, 0.0)?,
                connect_repeat: seconds("connect_repeat_seconds", floor.connect_repeat_seconds, 0.1)?,
                connect_repeats: floor.connect_repeats,
            },
            talk_seconds: floor.talk_seconds,
            idle_session: Some(seconds("idle_session_seconds", floor.idle_session_seconds, 0.0)?)
                .filter(|limit| !limit.is_zero()),
            max_sessions: limits.sessions,
            max_participants: limits.participants,
            max_contacts: limits.contacts,
            requests_per_source: limits.requests_per_source,
            plugin_wait: Duration::from_millis(limits.plugin_wait_milliseconds.into()),
            max_waiting_decisions: limits.waiting_decisions,
            cores: super::cores(),
            digest_algorithms: sip
                .digest_algorithms
                .iter()
                .map(|name| name.parse())
                .collect::<Result<_, _>>()
                .map_err(ConfigError::new)?,
            persistent: self.store_location().is_some(),
            clustered: self.is_clustered(),
            recall_time: seconds("recall_seconds", self.recall_seconds.into(), 0.0)?,
            hands_over: self.hand_over,
            warnings: self
                .warnings
                .iter()
                .map(|(language, texts)| (language.to_ascii_lowercase(), texts.clone()))
                .collect(),
            content_origins: self.media.content_origins.clone(),
            ..poc::Config::new(&check::parse_domain(&self.domain).map_err(ConfigError::new)?)
        })
    }

    fn directory(&self, core: &poc::Config) -> Result<Directory, ConfigError> {
        let (mut directory, factory) = (Directory::default(), core.conference_factory());
        let unused = |directory: &Directory, address: &poc::Address| match address {
            _ if *address == factory => Err(format!("{address} is the conference factory")),
            _ if directory.users.contains_key(address) || directory.groups.contains_key(address) => {
                Err(format!("{address} is defined twice"))
            }
            _ => Ok(()),
        };
        for written in &self.users {
            let user = written.resolve().and_then(|user| unused(&directory, &user.address).map(|()| user));
            directory.add_user(user.map_err(|cause| ConfigError::near(&written.address, cause))?);
        }
        for written in &self.groups {
            let group =
                written.resolve().and_then(|group| unused(&directory, &group.address).map(|()| group));
            directory.add_group(group.map_err(|cause| ConfigError::near(&written.address, cause))?);
        }
        Ok(directory)
    }

    fn policy(&self) -> Result<PolicyOptions, ConfigError> {
        let mut options = PolicyOptions::default();
        (options.dir, options.cache, options.require_pins) =
            (self.plugins.dir.clone(), self.plugins.cache.clone(), self.plugins.require_pins);
        for name in self.table.keys() {
            talkburst_policy::Tables::check_name(name)
                .map_err(|error| ConfigError::near(name, error.cause))?;
        }
        for (name, plugin) in &self.plugin {
            let resolved = plugin.resolve().map_err(|cause| {
                ConfigError::near(&format!("plugin.{name}"), format!("plugin {name}: {cause}"))
            })?;
            options.plugins.insert(name.strip_suffix(".wasm").unwrap_or(name).to_owned(), resolved);
        }
        Ok(options)
    }
}

/// `skipped` is what the documents say that we cannot follow.
fn doubts(core: &poc::Config, directory: &Directory, skipped: Vec<String>) -> Vec<String> {
    let Directory { users, groups, .. } = directory;
    let unreachable = |member: &&poc::Address| {
        !users.contains_key(*member) && core.next_hop.is_none() && member.uri().socket_address().is_none()
    };
    let mut doubts: Vec<_> = groups
        .values()
        .flat_map(|group| {
            group
                .members()
                .iter()
                .chain(&group.dispatchers)
                .filter(unreachable)
                .map(|member| (&group.address, member))
        })
        .map(|(group, member)| {
            format!(
                "{member} is in {group}, but is no user here, and there is no next_hop to invite it through"
            )
        })
        .collect();
    doubts.sort();
    doubts.extend(skipped);
    let locked_out = || users.values().filter(|user| user.secrets.is_empty()).map(|user| &user.address);
    if let Some(first) = locked_out().min().filter(|_| core.trusted_peers.is_empty()) {
        let count = locked_out().count();
        doubts.push(format!(
            "with no password and no trusted peer, {count} users cannot log in, such as {first}"
        ));
    }
    doubts
}
