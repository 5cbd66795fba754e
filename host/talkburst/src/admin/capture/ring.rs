//! A ring buffer: records end to end in a few pages, of which the oldest is written over.
//!
//! Packing a record costs much less than keeping its values, and freeing them when they have left the cache.

use std::collections::VecDeque;

use serde::Serialize;

const PAGES: usize = 16;
/// A page's last record runs over its size, mostly by less than this.
const SLACK: usize = 2048;

#[derive(Clone)]
pub(crate) struct Ring {
    /// The oldest first.
    pages: VecDeque<Vec<u8>>,
    page_bytes: usize,
}

impl Ring {
    pub fn new(bytes: usize) -> Self {
        Self { pages: VecDeque::new(), page_bytes: bytes / PAGES }
    }

    fn needs_page(&self) -> bool {
        self.pages.back().is_none_or(|page| page.len() >= self.page_bytes)
    }

    /// The page that the next record would wipe out.
    pub fn oldest_if_full(&self) -> Option<&[u8]> {
        self.pages.front().filter(|_| self.pages.len() == PAGES && self.needs_page()).map(Vec::as_slice)
    }

    /// Adds a record: `head`, and then `tail` as it is.
    pub fn record(&mut self, head: &impl Serialize, tail: &[u8]) {
        if self.needs_page() {
            self.turn_page();
        }
        let Some(page) = self.pages.back_mut() else { return };
        let start = page.len();
        match postcard::to_io(head, &mut *page) {
            Ok(page) => page.extend_from_slice(tail),
            Err(_) => page.truncate(start),
        }
    }

    fn turn_page(&mut self) {
        let is_full = self.pages.len() == PAGES;
        let mut page = self.pages.pop_front_if(|_| is_full).unwrap_or_default();
        page.clear();
        page.shrink_to(self.page_bytes + SLACK);
        page.reserve_exact(self.page_bytes + SLACK);
        self.pages.push_back(page);
    }

    /// Every record, the oldest first.
    pub fn records<'a, T>(&'a self, read: impl Fn(&mut Reader<'a>) -> postcard::Result<T>) -> Vec<T> {
        let of_page = |page: &'a Vec<u8>| {
            let (mut reader, read) = (Reader::from_bytes(page), &read);
            std::iter::from_fn(move || read(&mut reader).ok())
        };
        self.pages.iter().flat_map(of_page).collect()
    }
}

pub(crate) type Reader<'a> = postcard::Deserializer<'a, postcard::de_flavors::Slice<'a>>;

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[test]
    fn the_oldest_records_go_and_a_large_one_leaves_nothing_behind() {
        let mut ring = Ring::new(PAGES * 100);
        for number in 0..5000_usize {
            let tail = vec![7; if number == 3 { 100_000 } else { number % 9 }];
            ring.record(&(number, tail.len()), &tail);
        }
        let kept = ring.records(|reader| <(usize, &[u8])>::deserialize(reader));
        assert!(kept.len() > 200 && kept.iter().all(|(number, tail)| tail.len() == number % 9));
        assert!(kept.iter().map(|(number, _)| *number).eq(5000 - kept.len()..5000));
        assert!(ring.pages.iter().map(Vec::capacity).sum::<usize>() <= PAGES * (100 + SLACK));
    }
}
