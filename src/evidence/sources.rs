//! What all readers of evidence share during one call of the planner.

use super::sample::{NoSample, Sample};
use super::{Budget, Policy, Proofs};
use crate::pg::planning::{Query, Rel, RelId};
use crate::settings::{RowSecurity, Settings};
use rowcast_core::Memo;
use std::rc::Rc;

pub struct Sources {
    pub settings: Settings,
    pub budget: Budget,
    pub proofs: Proofs,
    /// A policy is run on a table's sample only once, however many sets of clauses are estimated.
    pub(super) restricted_samples: Memo<(Query, RelId), Result<Rc<Sample>, NoSample>>,
}

impl Sources {
    pub fn new() -> Rc<Self> {
        let (settings, (proofs, restricted_samples)) = (Settings::read(), Default::default());
        Rc::new(Self { settings, budget: Budget::new(settings.follows_stakes), proofs, restricted_samples })
    }

    /// `None` if the table has no policy, if it is not certain which rows pass it, or if the DBA allows no evidence under a policy.
    pub fn policy(&self, rel: Rel) -> Option<Rc<Policy>> {
        match self.settings.row_security {
            RowSecurity::VisibleRows => self.proofs.policy(rel),
            RowSecurity::Statistics => None,
        }
    }
}
