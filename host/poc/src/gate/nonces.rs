//! Nonces that cost nothing to issue, and that cannot be used twice with one count.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use hmac::{Hmac, Mac};
use sha2::Sha256;

const LIFETIME_SECONDS: u64 = 300;
const MAX_REMEMBERED: usize = 500_000;

#[derive(PartialEq)]
pub(super) enum Freshness {
    Fresh,
    Stale,
}

/// When a nonce was issued, in seconds since the Unix epoch, and its serial number.
type Id = (u64, u64);

pub(super) struct Nonces {
    key: Hmac<Sha256>,
    issued: u64,
    /// For each nonce that has proved someone: the highest count seen, and a bit for it and each of the 63 below.
    spent: BTreeMap<Id, (u32, u64)>,
    /// Nonces up to here have been forgotten, and so can no longer be used.
    forgotten: Id,
}

fn id_of(nonce: &str) -> Option<(Id, &str)> {
    let mut parts = nonce.splitn(3, '.');
    let mut number = || u64::from_str_radix(parts.next()?, 16).ok();
    Some(((number()?, number()?), parts.next()?))
}

impl Nonces {
    pub fn new(secret: &str) -> Self {
        let key = Hmac::new_from_slice(secret.as_bytes()).expect("HMAC takes a key of any length");
        Self { key, issued: 0, spent: BTreeMap::new(), forgotten: (0, 0) }
    }

    fn signer(&self, (time, serial): Id, source: IpAddr) -> Hmac<Sha256> {
        self.key.clone().chain_update(format!("{time} {serial} {source}"))
    }

    pub fn issue(&mut self, source: IpAddr, now: Duration) -> String {
        self.issued += 1;
        let (time, serial) = (now.as_secs(), self.issued);
        format!(
            "{time:x}.{serial:x}.{}",
            hex::encode(&self.signer((time, serial), source).finalize().into_bytes()[..16])
        )
    }

    /// `None` unless we gave this nonce to this address.
    pub fn check(&self, nonce: &str, source: IpAddr, now: Duration) -> Option<Freshness> {
        let (id, signature) = id_of(nonce)?;
        self.signer(id, source)
            .verify_truncated_left(&hex::decode(signature).ok().filter(|bytes| bytes.len() == 16)?)
            .ok()?;
        Some(if now.as_secs().abs_diff(id.0) < LIFETIME_SECONDS && id > self.forgotten {
            Freshness::Fresh
        } else {
            Freshness::Stale
        })
    }

    /// Whether `spend` would take the count.
    pub fn is_unspent(&self, nonce: &str, count: u32) -> bool {
        let Some((id, _)) = id_of(nonce) else { return false };
        let (highest, seen) = self.spent.get(&id).copied().unwrap_or((0, 1));
        count > highest || 1_u64.unbounded_shl(highest - count) & !seen != 0
    }

    /// Returns whether the count is new. Requests may overtake each other, so it need not be the highest.
    pub fn spend(&mut self, nonce: &str, count: u32, now: Duration) -> bool {
        let Some((id, _)) = id_of(nonce) else { return false };
        let is_full = self.spent.len() >= MAX_REMEMBERED;
        let (highest, seen) = self.spent.entry(id).or_insert((0, 1));
        *seen = seen.unbounded_shl(count.saturating_sub(*highest));
        *highest = count.max(*highest);
        let bit = 1_u64.unbounded_shl(*highest - count);
        let is_new = bit & !*seen != 0;
        *seen |= bit;
        // Two go for each that comes, so the table shrinks as nonces expire.
        for _ in 0..2 {
            if let Some(oldest) = self
                .spent
                .first_entry()
                .filter(|oldest| is_full || oldest.key().0 + LIFETIME_SECONDS <= now.as_secs())
            {
                self.forgotten = self.forgotten.max(oldest.remove_entry().0);
            }
        }
        is_new
    }
}
