//! For each of this connection's recent plans, the nodes whose rows are worth counting. The plan itself carries only a number.

use lru::LruCache;
use rowcast_core::feedback::{Owner, Probe};
use rustc_hash::FxBuildHasher;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// They take about 400 kB. Nothing tells when a plan is dropped, so those that have not been started for the longest go.
const MAX_PROBES: usize = 1024;

pub struct Watch {
    pub owner: Owner,
    pub statement: u32,
    pub probes: Vec<Probe>,
    /// One for each probe.
    pub counters: Vec<CountedNode>,
    /// The start of the transaction that has made its plan, until that plan is first started.
    pub planned_in: Cell<Option<i64>>,
}

/// The plan node where a probe's rows are counted.
#[derive(Clone, Copy)]
pub struct CountedNode {
    pub node: i32,
    /// Set if workers share out its rows: the node that gathers them, whose loops are the ones that count.
    pub gather: Option<i32>,
}

struct Watches {
    by_number: LruCache<u32, Rc<Watch>, FxBuildHasher>,
    probes: usize,
    last_number: u32,
}

thread_local! {
    static WATCHES: RefCell<Watches> =
        RefCell::new(Watches { by_number: LruCache::unbounded_with_hasher(FxBuildHasher), probes: 0, last_number: 0 });
}

/// Returns the number by which [`find`] knows it.
pub fn keep(watch: Watch) -> u32 {
    WATCHES.with_borrow_mut(|watches| {
        watches.probes += weight(&watch);
        while watches.probes > MAX_PROBES
            && let Some((_, oldest)) = watches.by_number.pop_lru()
        {
            watches.probes -= weight(&oldest);
        }
        watches.last_number = watches.last_number.wrapping_add(1);
        watches.by_number.put(watches.last_number, Rc::new(watch));
        watches.last_number
    })
}

pub fn find(number: u32) -> Option<Rc<Watch>> {
    WATCHES.with_borrow_mut(|watches| watches.by_number.get(&number).cloned())
}

fn weight(watch: &Watch) -> usize {
    watch.probes.len() + 1
}
