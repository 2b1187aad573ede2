//! Which rows or pages to sample.

/// Picks `wanted` of the positions below `total`, ascending, at random within short stretches of equal length.
///
/// Every position is equally likely, data stored in sorted order is covered evenly, and periodic data meets no
/// fixed stride.
pub fn stratified(total: u64, wanted: u64, random: &mut fastrand::Rng) -> Vec<u64> {
    const PICKS_PER_STRETCH: u64 = 16;
    if wanted >= total {
        return (0..total).collect();
    }
    let edge = |picks: u64| (u128::from(picks) * u128::from(total) / u128::from(wanted)) as u64;
    let mut picked = Vec::with_capacity(wanted as usize);
    for done in (0..wanted).step_by(PICKS_PER_STRETCH as usize) {
        let picks = PICKS_PER_STRETCH.min(wanted - done);
        let (start, end) = (edge(done), edge(done + picks));
        // Floyd's way to draw without replacement.
        for last in end - picks..end {
            let candidate = random.u64(start..=last);
            picked.push(if picked[done as usize..].contains(&candidate) { last } else { candidate });
        }
        picked[done as usize..].sort_unstable();
    }
    picked
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn covers_sorted_and_periodic_data_evenly() {
        for total in [30_001, 45_000, 300_000] {
            let picked = stratified(total, 30_000, &mut fastrand::Rng::with_seed(total));
            assert!(picked.len() == 30_000 && picked.is_sorted_by(|a, b| a < b) && picked[29_999] < total);
            assert!(picked.partition_point(|&position| position < total / 10).abs_diff(3000) <= 16);
            assert!(picked.iter().filter(|&position| position % 3 == 0).count().abs_diff(10_000) < 300);
        }
    }
}
