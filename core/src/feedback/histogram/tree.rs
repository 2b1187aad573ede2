//! The nested buckets of an STHoles histogram: how holes are drilled into them, and how they are merged again.

use super::Region;
use bytemuck::{Pod, Zeroable};

/// What is left of a volume after rounding, as a fraction of it.
const TINY_PARTITION: f64 = 1e-6;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Bucket {
    pub region: Region,
    /// The fraction of the table's rows that lie in it, but not in its children. They are taken to lie evenly.
    pub fraction: f32,
    /// The first bucket is the root, which is its own parent. The children of one bucket do not overlap.
    pub parent: u32,
}

pub struct Tree(pub Vec<Bucket>);

/// Two buckets, and what it would cost to make them one.
struct Merge {
    /// The fraction of rows that would lie elsewhere than they do now.
    penalty: f64,
    gone: usize,
    /// The sibling that takes its rows, with its new region. Without one the parent takes them.
    sibling: Option<(usize, Region)>,
}

impl Tree {
    pub fn flat() -> Self {
        Self(vec![Bucket { region: Region::ALL, fraction: 1.0, parent: 0 }])
    }

    /// The volume of each bucket, without its children, that lies in `region`.
    pub fn volumes_in(&self, region: Region) -> Vec<f64> {
        let gross: Vec<f64> = self.0.iter().map(|bucket| bucket.region.within(region).volume()).collect();
        let mut own = gross.clone();
        (1..self.0.len()).for_each(|child| own[self.parent(child)] -= gross[child]);
        own.iter().zip(gross).map(|(&own, gross)| if own > TINY_PARTITION * gross { own } else { 0.0 }).collect()
    }

    /// Of each bucket that has rows in `region`, the part of them that lies there.
    pub fn parts_in(&self, region: Region, volumes: &[f64]) -> Vec<(usize, f64)> {
        let inside = self.volumes_in(region).into_iter().enumerate();
        let inside = inside.filter(|&(at, volume)| volume > 0.0 && volumes[at] > 0.0);
        inside.map(|(at, volume)| (at, (volume / volumes[at]).min(1.0))).collect()
    }

    pub fn fraction_of(&self, parts: &[(usize, f64)]) -> f64 {
        parts.iter().map(|&(at, part)| part * self.fraction(at)).sum()
    }

    /// Gives the part of `region` in each bucket a bucket of its own, with the rows that it is taken to have now.
    pub fn drill(&mut self, region: Region) {
        let volumes = self.volumes_in(Region::ALL);
        for (parent, _) in self.parts_in(region, &volumes) {
            let Some(hole) = self.clear_of_children(parent, self.0[parent].region.within(region)) else { continue };
            let part = self.own_volume(parent, hole) / volumes[parent];
            if part > 0.0 && part < 1.0 - TINY_PARTITION {
                let (at, fraction) = (self.0.len(), (part * self.fraction(parent)) as f32);
                self.adopt(parent, hole, at);
                self.0[parent].fraction -= fraction;
                self.0.push(Bucket { region: hole, fraction, parent: parent as u32 });
            }
        }
    }

    /// Merges the two buckets whose rows lie most alike, until no more than `most` are left.
    pub fn shrink_to(&mut self, most: usize) {
        while self.0.len() > most.max(1) {
            let volumes = self.volumes_in(Region::ALL);
            let with_parents = (1..self.0.len()).map(|gone| {
                let pieces = [gone, self.parent(gone)].map(|at| (self.fraction(at), volumes[at]));
                Merge { penalty: penalty(&pieces), gone, sibling: None }
            });
            let with_siblings = (1..self.0.len()).filter_map(|gone| self.merge_with_neighbour(gone, &volumes));
            let Some(best) = with_parents.chain(with_siblings).min_by(|a, b| a.penalty.total_cmp(&b.penalty)) else {
                return;
            };
            self.merge(&best, &volumes);
        }
    }

    /// The largest box in `hole` that cuts no child, as far as cutting off the least in each step finds it.
    fn clear_of_children(&self, parent: usize, mut hole: Region) -> Option<Region> {
        while hole.volume() > 0.0 {
            let in_the_way = self.children(parent).map(|child| self.0[child].region).filter(|&child| hole.cuts(child));
            match in_the_way.flat_map(|child| hole.ways_around(child)).max_by(|a, b| a.volume().total_cmp(&b.volume()))
            {
                Some(smaller) => hole = smaller,
                None => return Some(hole),
            }
        }
        None
    }

    /// The paper tries all pairs of siblings. Only the nearest can merge without taking much from the parent, so just that
    /// is tried.
    fn merge_with_neighbour(&self, gone: usize, volumes: &[f64]) -> Option<Merge> {
        let (parent, own) = (self.parent(gone), self.0[gone].region);
        let gap = |at: usize| (at, own.hull(self.0[at].region).volume() - self.0[at].region.volume());
        let (sibling, _) =
            self.children(parent).filter(|&at| at != gone).map(gap).min_by(|a, b| a.1.total_cmp(&b.1))?;
        let mut hull = own.hull(self.0[sibling].region);
        while let Some(cut) = self.children(parent).find(|&at| hull.cuts(self.0[at].region)) {
            hull = hull.hull(self.0[cut].region);
        }
        let taken = self.taken_from(parent, hull, volumes);
        let pieces = [(self.fraction(gone), volumes[gone]), (self.fraction(sibling), volumes[sibling]), taken];
        Some(Merge { penalty: penalty(&pieces), gone, sibling: Some((sibling, hull)) })
    }

    fn merge(&mut self, &Merge { gone, sibling, .. }: &Merge, volumes: &[f64]) {
        let parent = self.parent(gone);
        if let Some((sibling, hull)) = sibling {
            let taken = self.taken_from(parent, hull, volumes).0 as f32;
            self.adopt(parent, hull, sibling);
            self.0[parent].fraction = (self.0[parent].fraction - taken).max(0.0);
            self.0[sibling] =
                Bucket { region: hull, fraction: self.0[sibling].fraction + taken, parent: parent as u32 };
        }
        let heir = sibling.map_or(parent, |(sibling, _)| sibling);
        self.0[heir].fraction += self.0[gone].fraction;
        let moved = self.0.len() - 1;
        for (old, new) in [(gone, heir), (moved, gone)] {
            self.0.iter_mut().filter(|bucket| bucket.parent == old as u32).for_each(|it| it.parent = new as u32);
        }
        self.0.swap_remove(gone);
    }

    /// The fraction and the volume of the parent's own that lie in `region`.
    fn taken_from(&self, parent: usize, region: Region, volumes: &[f64]) -> (f64, f64) {
        let volume = self.own_volume(parent, region).min(volumes[parent]);
        (if volume > 0.0 { self.fraction(parent) * volume / volumes[parent] } else { 0.0 }, volume)
    }

    /// `region` lies in the bucket.
    fn own_volume(&self, at: usize, region: Region) -> f64 {
        let of_children: f64 = self.children(at).map(|child| self.0[child].region.within(region).volume()).sum();
        Some(region.volume() - of_children).filter(|&own| own > TINY_PARTITION * region.volume()).unwrap_or(0.0)
    }

    /// Hands the children of `parent` that lie in `region` to `heir`.
    fn adopt(&mut self, parent: usize, region: Region, heir: usize) {
        let inside = self.0[1..].iter_mut().filter(|it| it.parent == parent as u32 && region.contains(it.region));
        inside.for_each(|child| child.parent = heir as u32);
    }

    fn children(&self, parent: usize) -> impl Iterator<Item = usize> {
        (1..self.0.len()).filter(move |&at| self.parent(at) == parent)
    }

    fn parent(&self, at: usize) -> usize {
        self.0[at].parent as usize
    }

    fn fraction(&self, at: usize) -> f64 {
        self.0[at].fraction.into()
    }
}

/// The error of giving pieces with these fractions and volumes one density.
fn penalty(pieces: &[(f64, f64)]) -> f64 {
    let (fraction, volume) = pieces.iter().fold((0.0, 0.0), |sum, piece| (sum.0 + piece.0, sum.1 + piece.1));
    let density = if volume > 0.0 { fraction / volume } else { 0.0 };
    pieces.iter().map(|&(fraction, volume)| (fraction - density * volume).abs()).sum()
}
