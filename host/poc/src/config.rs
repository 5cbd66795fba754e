//! The operator's settings for the procedures.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use talkburst_sip::Uri;
use talkburst_sip::digest::Algorithm;

use talkburst_media::floor::FloorTimers;

use crate::directory::Address;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// In lower case.
    pub domain: String,
    pub trusted_peers: Vec<IpNet>,
    /// The SIP core, for addresses that are not served here.
    pub next_hop: Option<Uri>,
    /// The address in our SDP.
    pub media_address: IpAddr,
    /// Where we take MSRP at that address, and whether with TLS too.
    pub msrp_port: u16,
    pub has_certificate: bool,
    /// The stock answer to `media-path`.
    pub anchor: bool,
    /// A group may say otherwise.
    pub requires_encryption: bool,
    /// The CPU time that may be set aside for converting codecs, in percent of one core.
    pub conversion_percent: u32,
    /// `None` for the built-in recorder.
    pub box_address: Option<Uri>,
    pub crisis_entity: Option<Uri>,
    /// How long a user with a network box rings before the box is considered.
    pub alert_time: Duration,
    /// How long anyone else rings.
    pub ring_time: Duration,
    pub session_seconds: u32,
    /// A call ends if its peer gives no sign of life for this long.
    pub silence_limit: Option<Duration>,
    /// The shortest and longest life of a registration, publication or subscription, in seconds.
    pub min_expires: u32,
    pub max_expires: u32,
    pub floor: FloorTimers,
    pub talk_seconds: u16,
    /// A session with no talk for this long ends, unless it is a chat or a crisis.
    pub idle_session: Option<Duration>,
    /// Sessions controlled here, plus calls relayed for other servers.
    pub max_sessions: usize,
    /// Participants of a session whose group sets no limit, and entries of a URI list.
    pub max_participants: usize,
    pub max_contacts: usize,
    /// New requests a second from one source that is not trusted.
    pub requests_per_source: u32,
    /// How long one call may wait for slow deciders, in all.
    pub plugin_wait: Duration,
    /// Questions that may wait for them at once. Urgent calls have as many again.
    pub max_waiting_decisions: usize,
    /// While fewer slow plugins than this are running, one call may run several.
    pub cores: usize,
    /// In the order in which they are offered.
    pub digest_algorithms: Vec<Algorithm>,
    /// Registrations and settings are answered only once `Core::saved` has been called.
    pub persistent: bool,
    /// How long after its server was last up a stored session is still called back, and for how long its people are
    /// then waited for. With zero no session is stored.
    pub recall_time: Duration,
    /// A server that has drained leaves its stored sessions to whoever comes after it.
    pub hands_over: bool,
    /// Other nodes serve the domain too, so a group's session may be at one of them.
    pub clustered: bool,
    /// Warning texts by language, then by number. `{}` stands for the detail.
    pub warnings: BTreeMap<String, BTreeMap<u16, String>>,
    /// URL prefixes of the content servers that an invitation may refer to.
    pub content_origins: Vec<String>,
}

impl Config {
    pub fn new(domain: &str) -> Self {
        Self {
            domain: domain.trim().trim_end_matches('.').to_ascii_lowercase(),
            trusted_peers: Vec::new(),
            next_hop: None,
            media_address: IpAddr::from([127, 0, 0, 1]),
            msrp_port: 2855,
            has_certificate: false,
            anchor: true,
            requires_encryption: false,
            conversion_percent: 50,
            box_address: None,
            crisis_entity: None,
            alert_time: Duration::from_secs(20),
            ring_time: Duration::from_secs(60),
            session_seconds: 1800,
            silence_limit: Some(Duration::from_secs(60)),
            min_expires: 1,
            max_expires: 86_400,
            floor: FloorTimers::default(),
            talk_seconds: 30,
            idle_session: Some(Duration::from_secs(30)),
            max_sessions: 20_000,
            max_participants: 1000,
            max_contacts: 16,
            requests_per_source: 1000,
            plugin_wait: Duration::from_secs(2),
            max_waiting_decisions: 10_000,
            cores: 1,
            digest_algorithms: vec![Algorithm::Md5, Algorithm::Sha256],
            persistent: false,
            recall_time: Duration::from_secs(60),
            hands_over: false,
            clustered: false,
            warnings: BTreeMap::new(),
            content_origins: Vec::new(),
        }
    }

    pub fn conference_factory(&self) -> Address {
        Address::from_parts(Some("conference"), &self.domain, None)
    }

    pub(crate) fn is_conference_factory(&self, address: &Address) -> bool {
        address.as_str().strip_prefix("sip:conference@") == Some(&self.domain)
    }

    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.trusted_peers.iter().any(|network| network.contains(&peer.to_canonical()))
    }
}
