//! SRTP and SRTCP (RFC 3711) on one hop, with a master key for each direction.

use std::fmt;
use std::sync::Arc;

use bytes::BytesMut;
use parking_lot::Mutex;
use rtc_shared::error::Error;
use rtc_srtp::context::Context;
use rtc_srtp::option::{srtcp_replay_protection, srtp_replay_protection};
use rtc_srtp::protection_profile::ProtectionProfile;

use crate::numbering::{Numbering, Timing};
use crate::{Dropped, rtp};

const REPLAY_WINDOW: usize = 128;
/// A focus elsewhere sends each talker's SSRC, and each needs state here.
const MAX_SOURCES: usize = 1024;

const SUITES: [(&str, ProtectionProfile); 6] = [
    ("AES_CM_128_HMAC_SHA1_80", ProtectionProfile::Aes128CmHmacSha1_80),
    ("AES_CM_128_HMAC_SHA1_32", ProtectionProfile::Aes128CmHmacSha1_32),
    ("AES_256_CM_HMAC_SHA1_80", ProtectionProfile::Aes256CmHmacSha1_80),
    ("AES_256_CM_HMAC_SHA1_32", ProtectionProfile::Aes256CmHmacSha1_32),
    ("AEAD_AES_128_GCM", ProtectionProfile::AeadAes128Gcm),
    ("AEAD_AES_256_GCM", ProtectionProfile::AeadAes256Gcm),
];

/// A crypto suite of RFC 4568, 6188 or 7714. The default is the one that every peer has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Suite(u8);

impl Suite {
    pub fn named(name: &str) -> Option<Self> {
        (0..)
            .zip(SUITES)
            .find(|(_, (known, _))| known.eq_ignore_ascii_case(name))
            .map(|(index, _)| Self(index))
    }

    pub fn name(self) -> &'static str {
        SUITES[usize::from(self.0)].0
    }

    fn profile(self) -> ProtectionProfile {
        SUITES[usize::from(self.0)].1
    }

    /// Of the master key and its salt together.
    pub fn key_bytes(self) -> usize {
        self.profile().key_len() + self.profile().salt_len()
    }

    fn context(self, MasterKey(both): &MasterKey) -> Option<Context> {
        let (key, salt) = both.split_at_checked(self.profile().key_len())?;
        let replays = (srtp_replay_protection(REPLAY_WINDOW), srtcp_replay_protection(REPLAY_WINDOW));
        let provider = rtc_srtp::crypto::default_provider().ok()?;
        Context::new(key, salt, self.profile(), Some(replays.0), Some(replays.1), provider.crypto()).ok()
    }
}

/// A master key, then its salt.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct MasterKey(pub Vec<u8>);

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MasterKey(..)")
    }
}

struct Inbound {
    key: MasterKey,
    context: Context,
    sources: Vec<u32>,
}

struct State {
    numbering: Numbering,
    outbound: Option<Context>,
    inbound: Option<Inbound>,
}

/// Our end of a protected stream. Its clones share one state, since a pre-established session's stream moves from
/// room to room and must never use a packet index twice. Signalling never takes the lock.
#[derive(Clone)]
pub struct Srtp(Arc<(Suite, MasterKey, Mutex<State>)>);

impl fmt::Debug for Srtp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.suite().name())
    }
}

impl Srtp {
    /// `randomize` must be unguessable.
    pub fn new(suite: Suite, mut randomize: impl FnMut(&mut [u8])) -> Self {
        let (mut key, mut ssrc) = (vec![0; suite.key_bytes()], [0; 4]);
        randomize(&mut key);
        randomize(&mut ssrc);
        let state =
            State { numbering: Numbering::new(u32::from_be_bytes(ssrc)), outbound: None, inbound: None };
        Self(Arc::new((suite, MasterKey(key), Mutex::new(state))))
    }

    pub fn suite(&self) -> Suite {
        self.0.0
    }

    pub fn own_key(&self) -> &MasterKey {
        &self.0.1
    }

    /// The caller must give each RTP packet a sequence number of its own.
    pub fn protect(&self, packet: &[u8]) -> Option<BytesMut> {
        let outbound = &mut self.0.2.lock().outbound;
        if outbound.is_none() {
            *outbound = self.suite().context(self.own_key());
        }
        let context = outbound.as_mut()?;
        if rtp::is_rtcp(packet) { context.encrypt_rtcp(packet) } else { context.encrypt_rtp(packet) }.ok()
    }

    pub(crate) fn with_numbering<T>(&self, step: impl FnOnce(&mut Numbering) -> T) -> T {
        step(&mut self.0.2.lock().numbering)
    }

    pub(crate) fn protect_rtp(
        &self,
        header: rtp::Header,
        payload: &[u8],
        timing: Timing,
    ) -> Option<BytesMut> {
        self.protect(&self.with_numbering(|numbering| numbering.number(header, timing))?.write(payload))
    }

    /// It goes out under the stream's SSRC, since peers keep state for only a few.
    pub(crate) fn protect_tbcp(&self, packet: &[u8]) -> Option<BytesMut> {
        let ssrc = self.with_numbering(|numbering| numbering.ssrc()).to_be_bytes();
        self.protect(&[packet.get(..4)?, &ssrc, packet.get(8..)?].concat())
    }

    pub fn unprotect(&self, peer_key: &MasterKey, packet: &[u8]) -> Result<BytesMut, Dropped> {
        let inbound = &mut self.0.2.lock().inbound;
        if inbound.as_ref().is_none_or(|inbound| inbound.key != *peer_key) {
            let context = self.suite().context(peer_key);
            *inbound = context.map(|context| Inbound { key: peer_key.clone(), context, sources: Vec::new() });
        }
        let (Inbound { context, sources, .. }, ssrc) =
            inbound.as_mut().zip(rtp::ssrc_of(packet)).ok_or(Dropped::Forged)?;
        let place = sources.binary_search(&ssrc).err();
        if place.is_some() && sources.len() == MAX_SOURCES {
            return Err(Dropped::Excess);
        }
        let clear =
            if rtp::is_rtcp(packet) { context.decrypt_rtcp(packet) } else { context.decrypt_rtp(packet) };
        let clear = clear.map_err(|error| match error {
            Error::SrtpSsrcDuplicated(..) | Error::SrtcpSsrcDuplicated(..) => Dropped::Replayed,
            _ => Dropped::Forged,
        })?;
        place.into_iter().for_each(|place| sources.insert(place, ssrc));
        Ok(clear)
    }
}
