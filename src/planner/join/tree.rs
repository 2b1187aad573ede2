//! Spanning trees of the relations in an inner join.

use super::Joins;
use super::pair::Pair;
use crate::pg::planning::RelId;
use std::rc::Rc;

/// A relation, and the pair that attaches it to an earlier one. The first of each connected part has none.
pub struct TreeNode {
    pub rel: RelId,
    pub attachment: Option<(usize, Rc<Pair>)>,
}

impl Joins {
    /// Grows a forest from `first` by the pairs that `score` accepts, the highest scoring first. Ties go to the
    /// earlier parent, so tables that share a key all hang from one.
    pub(super) fn span(
        &self,
        rels: &[RelId],
        first: RelId,
        score: impl Fn(&Pair) -> Option<(usize, f64)>,
    ) -> Vec<TreeNode> {
        let mut waiting: Vec<(TreeNode, Option<(usize, f64)>)> =
            rels.iter().map(|&rel| (TreeNode { rel, attachment: None }, None)).collect();
        let pairs = self.pairs.borrow();
        let mut next = rels.iter().position(|&rel| rel == first);
        let mut tree = Vec::with_capacity(rels.len());
        while let Some(position) = next {
            let (added, _) = waiting.remove(position);
            for (other, pair) in pairs.get(&added.rel).into_iter().flatten() {
                if let Some((node, best)) =
                    waiting.iter_mut().find(|(node, best)| node.rel == *other && score(pair) > *best)
                {
                    (*best, node.attachment) = (score(pair), Some((tree.len(), Rc::clone(pair))));
                }
            }
            tree.push(added);
            next =
                (0..waiting.len()).reduce(|best, other| if waiting[other].1 > waiting[best].1 { other } else { best });
        }
        tree
    }

    /// The selectivity of the equalities that `tree` leaves out because they would close a cycle.
    pub(super) fn left_out_share(&self, tree: &[TreeNode]) -> f64 {
        let mut share = 1.0;
        for (position, class) in self.classes.iter().enumerate().filter(|(_, class)| !class.has_constant) {
            let own_share =
                |pair: &Pair| pair.classes.iter().find(|shared| shared.0 == position).map(|shared| shared.1);
            let members: Vec<&TreeNode> =
                tree.iter().filter(|node| class.members.iter().any(|member| member.0 == node.rel)).collect();
            for (at, node) in members.iter().enumerate().skip(1) {
                if node.attachment.as_ref().and_then(|(_, pair)| own_share(pair)).is_none() {
                    let to_earlier =
                        members[..at].iter().filter_map(|earlier| own_share(&*self.pair(earlier.rel, node.rel)?));
                    share *= to_earlier.reduce(f64::max).unwrap_or(1.0);
                }
            }
        }
        share
    }
}
