//! What this node knows that Redis should hold: the newest version of each row, and the recent deletions.

use foldhash::HashMap;

use crate::store::{Row, Table};

/// Microseconds since the Unix epoch by Redis's clock, or more where that is needed to follow an earlier change.
pub(crate) type Stamp = u64;
pub(crate) type Key = (Table, Box<str>);

pub(super) const DELETION_LIFE: Stamp = 3600 * 1_000_000;
/// However fast they come, no more than about this many are kept.
pub(super) const MAX_DELETIONS: usize = 200_000;
/// A change of ours that has not been announced after this long went to another Redis than the one that we listen to.
const ECHO_TIME: Stamp = 2_000_000;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Version {
    pub stamp: Stamp,
    /// `None` for a deletion.
    pub json: Option<Box<str>>,
}

impl Version {
    /// A value of schema 1 has no stamp, and is older than any that has.
    pub fn of(stored: &str) -> Self {
        let stamped = stored.split_once(' ').and_then(|(stamp, json)| Some((stamp.parse().ok()?, json)));
        let (stamp, json) = stamped.unwrap_or((0, stored));
        Self { stamp, json: Some(json).filter(|json| !json.is_empty()).map(Into::into) }
    }
}

#[derive(Default)]
pub(crate) struct Ledger {
    rows: HashMap<Key, Version>,
    /// Our own changes that have been stored, and have not come back on the channel.
    unheard: HashMap<Key, Stamp>,
    /// Up to when we have heard of every change.
    heard_until: Stamp,
    last_sweep: Stamp,
    deletions_since_sweep: usize,
}

#[derive(Default)]
pub(crate) struct Differences {
    /// What Redis has, and this node has yet to act on.
    pub news: Vec<Row>,
    /// What this node has, and Redis has lost.
    pub lost: Vec<Key>,
}

fn row((table, address): &Key, json: Option<&str>) -> Row {
    Row { table: *table, address: address.to_string(), json: json.map(str::to_owned) }
}

impl Ledger {
    pub fn get(&self, key: &Key) -> Option<&Version> {
        self.rows.get(key)
    }

    pub fn addresses(&self, table: Table) -> Vec<String> {
        self.rows.keys().filter(|(own, _)| *own == table).map(|(_, address)| address.to_string()).collect()
    }

    pub(super) fn on_written(&mut self, Row { table, address, json }: &Row, stamp: Stamp) {
        let key = (*table, address.as_str().into());
        if self.rows.get(&key).is_none_or(|known| known.stamp < stamp) {
            self.unheard.insert(key.clone(), stamp);
            self.rows.insert(key, Version { stamp, json: json.as_deref().map(Into::into) });
        }
    }

    /// Returns the change unless it is late, or has been acted on.
    pub fn on_heard(&mut self, key: Key, version: Version) -> Option<Row> {
        let known = self.rows.get(&key);
        if known.is_some_and(|known| known.stamp > version.stamp) {
            return None;
        }
        let is_own = self.unheard.remove(&key).is_some();
        // Whoever changes a table waits to hear of it, even if it has deleted nothing, and it may come before `on_written`.
        let is_news = is_own
            || known.map_or(version.json.is_some() || key.0 == Table::Lookups, |known| {
                known.stamp < version.stamp
            });
        self.deletions_since_sweep += usize::from(version.json.is_none());
        let news = is_news.then(|| row(&key, version.json.as_deref()));
        self.rows.insert(key, version);
        news
    }

    /// Takes Redis's time, from its place among the changes. Returns whether one of our own is overdue.
    pub fn on_beat(&mut self, now: Stamp) -> bool {
        self.heard_until = now;
        let is_crowded = self.deletions_since_sweep > MAX_DELETIONS / 12;
        if is_crowded || now >= self.last_sweep + DELETION_LIFE / 6 {
            (self.last_sweep, self.deletions_since_sweep) = (now, 0);
            let mut stamps: Vec<_> = self
                .rows
                .values()
                .filter(|version| version.json.is_none())
                .map(|version| version.stamp)
                .collect();
            let crowded_out = stamps
                .len()
                .checked_sub(MAX_DELETIONS)
                .map_or(0, |excess| *stamps.select_nth_unstable(excess).1);
            let oldest = crowded_out.max(now.saturating_sub(DELETION_LIFE));
            self.rows.retain(|_, version| version.json.is_some() || version.stamp >= oldest);
        }
        self.unheard.values().any(|stamp| stamp + ECHO_TIME < now)
    }

    /// Compares all that Redis holds with what we know. Up to `swept`, Redis has forgotten what was deleted.
    pub fn reconcile(&mut self, stored: Vec<(Key, Version)>, swept: Stamp) -> Differences {
        let (mut differences, mut stored) =
            (Differences::default(), stored.into_iter().collect::<HashMap<_, _>>());
        // Only after so long an absence can a row be missing because it was deleted.
        let doubtful_until = Some(swept).filter(|swept| *swept > self.heard_until);
        self.rows.retain(|key, known| {
            if stored.get(key).is_some_and(|stored| stored.stamp >= known.stamp) {
                return true;
            }
            let is_outdated = doubtful_until.is_some_and(|until| known.stamp <= until);
            if is_outdated {
                differences.news.push(row(key, stored.get(key).and_then(|stored| stored.json.as_deref())));
            } else {
                stored.remove(key);
                differences.lost.push(key.clone());
            }
            if self.unheard.remove(key).is_some() && !is_outdated {
                differences.news.push(row(key, known.json.as_deref()));
            }
            !is_outdated
        });
        differences.news.extend(stored.into_iter().filter_map(|(key, version)| self.on_heard(key, version)));
        self.unheard.clear();
        // A user must be there before its contacts are, and a shadow plugin's mode before the plugin.
        let can_wait = |table| !matches!(table, Table::Users | Table::Overrides);
        differences.news.sort_by_key(|row| can_wait(row.table));
        differences.lost.sort_by_key(|(table, _)| can_wait(*table));
        differences
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(rows: &[(&str, &str)]) -> Vec<(Key, Version)> {
        rows.iter().map(|(address, value)| ((Table::Users, (*address).into()), Version::of(value))).collect()
    }

    fn knowing(rows: &[(&str, &str)]) -> Ledger {
        let mut ledger = Ledger::default();
        ledger.reconcile(stored(rows), 0);
        ledger.on_beat(100);
        ledger
    }

    fn told(Differences { news, lost }: Differences) -> String {
        let news =
            news.iter().map(|row| format!("{}={}", row.address, row.json.as_deref().unwrap_or("deleted")));
        let mut all: Vec<_> = news.chain(lost.iter().map(|(_, address)| format!("{address} lost"))).collect();
        all.sort();
        all.join(", ")
    }

    #[test]
    fn only_a_deletion_deletes_and_what_is_missing_or_older_was_lost() {
        let mut ledger = knowing(&[
            ("a", "{1}"),
            ("b", "20 {2}"),
            ("c", "30 {3}"),
            ("d", "40 "),
            ("e", "50 {5}"),
            ("f", "60 {6}"),
        ]);
        let found = stored(&[
            ("b", "10 {old}"),
            ("c", "130 "),
            ("d", "5 {old}"),
            ("e", "150 {new}"),
            ("f", "60 {6}"),
            ("g", "170 {7}"),
        ]);
        assert_eq!(told(ledger.reconcile(found, 90)), "a lost, b lost, c=deleted, d lost, e={new}, g={7}");
    }

    #[test]
    fn a_node_that_was_away_for_longer_than_deletions_are_kept_brings_nothing_back() {
        let mut ledger = knowing(&[("a", "10 {1}"), ("b", "20 {2}")]);
        assert_eq!(told(ledger.reconcile(stored(&[("b", "20 {2}")]), 101)), "a=deleted");
    }

    #[test]
    fn a_deletion_in_a_table_that_overtakes_its_own_answer_is_still_told() {
        assert!(knowing(&[]).on_heard((Table::Lookups, "t".into()), Version::of("200 ")).is_some());
    }

    #[test]
    fn a_late_change_is_ignored_and_one_of_our_own_must_come_back() {
        let (mut ledger, key) = (knowing(&[]), (Table::Users, Box::from("a")));
        ledger.on_written(&row(&key, Some("{2}")), 200);
        assert!(ledger.on_heard(key.clone(), Version::of("150 ")).is_none());
        assert!(!ledger.on_beat(300) && ledger.on_beat(300 + ECHO_TIME));
        assert_eq!(told(ledger.reconcile(Vec::new(), 0)), "a lost, a={2}");
        assert!(!ledger.on_beat(400 + ECHO_TIME) && ledger.on_heard(key, Version::of("200 {2}")).is_none());
    }
}
