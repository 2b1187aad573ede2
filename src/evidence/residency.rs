//! The fraction of a table or an index that is in memory. It tells nothing of any row, so every role gets it.

use crate::pg::Oid;
use crate::pg::access::resident_pages;
use crate::pg::server::process;
use crate::summary::{Key, cached};
use rowcast_core::cost::pages::{probed_pages, resident_fraction};

/// A connection goes by one look for this long, so that its plans do not follow each change in the cache.
const MICROSECONDS_PER_LOOK: i64 = 300_000_000;

/// The relation has this many `pages`, and is locked.
pub fn cached_fraction(relation: Oid, pages: u32) -> f64 {
    let look = || {
        let probed = probed_pages(pages);
        Some((resident_pages(relation, &probed).map_or(0.0, |found| resident_fraction(found, probed.len())), 0))
    };
    let key =
        Key::Residency { relation, size_class: pages.max(1).ilog2(), period: process::now() / MICROSECONDS_PER_LOOK };
    cached(key, look).map_or(0.0, |fraction| *fraction)
}
