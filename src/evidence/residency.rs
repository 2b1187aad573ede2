//! The fraction of a table or an index that is in memory. It tells nothing of any row, so every role gets it.

use crate::pg::Oid;
use crate::pg::access::resident_pages;
use crate::pg::server::process;
use crate::summary::{Key, cached};
use rowcast_core::cost::pages::{probed_pages, resident_fraction, rounded_stretch};
use std::ops::Range;
use std::rc::Rc;

/// A connection goes by one look for this long, so that its plans do not follow each change in the cache.
const MICROSECONDS_PER_LOOK: i64 = 300_000_000;

/// The fraction for one stretch of the relation's `pages`. The relation is locked.
pub fn cached_fraction(relation: Oid, pages: Range<u32>) -> f64 {
    let key =
        Key::Residency { relation, stretch: rounded_stretch(&pages), period: process::age() / MICROSECONDS_PER_LOOK };
    // Some file systems call every page resident, so no more is believed than could be.
    let most = process::cache_pages() / pages.len() as f64;
    let look = || {
        let probed = probed_pages(pages);
        Some((resident_pages(relation, &probed).map_or(0.0, |found| resident_fraction(found, probed.len())), 0))
    };
    cached(key, look).map_or(0.0, |fraction: Rc<f64>| fraction.min(most))
}
