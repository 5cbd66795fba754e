//! SRTP and SRTCP (RFC 3711) on one hop, with a master key for each direction.

use std::collections::BTreeMap;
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
/// Two weeks of packets. It bounds the work that a new key causes.
const MAX_ROLLOVERS: u64 = 1000;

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

    /// A context that has followed one source up to `index`. `None` if that has never wrapped.
    ///
    /// The library takes a rollover counter only from packets, so it is shown some that we make.
    fn context_at(self, key: &MasterKey, ssrc: u32, index: u64) -> Option<Context> {
        (1..MAX_ROLLOVERS).contains(&(index >> 16)).then_some(())?;
        let (mut sender, mut receiver) = (self.context(key)?, self.context(key)?);
        for index in (0..index).step_by(1 << 14).chain([index]) {
            let header =
                rtp::Header { marker: false, payload_type: 0, sequence: index as u16, timestamp: 0, ssrc };
            receiver.decrypt_rtp(&sender.encrypt_rtp(&header.write(&[])).ok()?).ok()?;
        }
        Some(receiver)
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
    /// By SSRC, the index of its newest RTP packet.
    sources: BTreeMap<u32, u64>,
    /// The same key, for a peer that has kept its rollover counter from the key before. Some start it again.
    continued: Option<(u32, u64, Context)>,
}

impl Inbound {
    fn new(suite: Suite, key: &MasterKey, before: Option<Self>) -> Option<Self> {
        let newest = before.and_then(|before| before.sources.into_iter().max_by_key(|(_, index)| *index));
        let continued =
            newest.and_then(|(ssrc, index)| Some((ssrc, index, suite.context_at(key, ssrc, index)?)));
        Some(Self { key: key.clone(), context: suite.context(key)?, sources: BTreeMap::new(), continued })
    }

    fn decrypt_rtp(&mut self, packet: &[u8], ssrc: u32) -> Result<BytesMut, Error> {
        let clear = match (self.context.decrypt_rtp(packet), &mut self.continued) {
            (Err(_), Some((source, index, continued))) if *source == ssrc => {
                let clear = continued.decrypt_rtp(packet)?;
                std::mem::swap(&mut self.context, continued);
                self.sources.insert(ssrc, *index);
                clear
            }
            (clear, _) => clear?,
        };
        self.continued.take_if(|(source, ..)| *source == ssrc);
        let (sequence, index) =
            (u16::from_be_bytes([packet[2], packet[3]]), self.sources.entry(ssrc).or_default());
        let step = sequence.wrapping_sub(*index as u16);
        *index += if *index == 0 || (step as i16) > 0 { u64::from(step) } else { 0 };
        Ok(clear)
    }
}

struct Outbound {
    numbering: Numbering,
    context: Option<Context>,
}

struct Keys {
    suite: Suite,
    own_key: MasterKey,
    outbound: Mutex<Outbound>,
    inbound: Arc<Mutex<Option<Inbound>>>,
}

/// Our end of a protected stream. Its clones share one state, since a pre-established session's stream moves from
/// room to room and must never use a packet index twice. Signalling never takes its locks.
#[derive(Clone)]
pub struct Srtp(Arc<Keys>);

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
        let outbound =
            Mutex::new(Outbound { numbering: Numbering::new(u32::from_be_bytes(ssrc)), context: None });
        Self(Arc::new(Keys { suite, own_key: MasterKey(key), outbound, inbound: Arc::default() }))
    }

    /// Keeps what `before` knows of the peer's packets, since a new key of ours leaves the peer's as it is.
    pub fn continue_from(&mut self, before: &Self) {
        if let Some(keys) = Arc::get_mut(&mut self.0).filter(|keys| keys.suite == before.suite()) {
            keys.inbound = before.0.inbound.clone();
        }
    }

    pub fn suite(&self) -> Suite {
        self.0.suite
    }

    pub fn own_key(&self) -> &MasterKey {
        &self.0.own_key
    }

    /// The caller must give each RTP packet a sequence number of its own.
    pub fn protect(&self, packet: &[u8]) -> Option<BytesMut> {
        let outbound = &mut self.0.outbound.lock().context;
        if outbound.is_none() {
            *outbound = self.suite().context(self.own_key());
        }
        let context = outbound.as_mut()?;
        if rtp::is_rtcp(packet) { context.encrypt_rtcp(packet) } else { context.encrypt_rtp(packet) }.ok()
    }

    pub(crate) fn with_numbering<T>(&self, step: impl FnOnce(&mut Numbering) -> T) -> T {
        step(&mut self.0.outbound.lock().numbering)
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
        let inbound = &mut *self.0.inbound.lock();
        if inbound.as_ref().is_none_or(|inbound| inbound.key != *peer_key) {
            *inbound = Inbound::new(self.suite(), peer_key, inbound.take());
        }
        let (inbound, ssrc) = inbound.as_mut().zip(rtp::ssrc_of(packet)).ok_or(Dropped::Forged)?;
        if inbound.sources.len() >= MAX_SOURCES && !inbound.sources.contains_key(&ssrc) {
            return Err(Dropped::Excess);
        }
        let clear = if rtp::is_rtcp(packet) {
            inbound.context.decrypt_rtcp(packet)
        } else {
            inbound.decrypt_rtp(packet, ssrc)
        };
        clear.inspect(|_| _ = inbound.sources.entry(ssrc).or_default()).map_err(|error| match error {
            Error::SrtpSsrcDuplicated(..) | Error::SrtcpSsrcDuplicated(..) => Dropped::Replayed,
            _ => Dropped::Forged,
        })
    }
}
