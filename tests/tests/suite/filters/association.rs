//! Pairing detections with tracks.

use kalmanac::bank::{Bank, WithGaps, assign, assign_pairs};
use kalmanac::prelude::*;
use kalmanac_tests::*;

const NEVER: f64 = f64::INFINITY;

/// The least cost of each number of pairs within the gate, by trying every set of columns.
fn least_costs(costs: &DMatrix<f64>, gate: f64) -> Vec<f64> {
    let mut by_set = vec![NEVER; 1 << costs.ncols()];
    by_set[0] = 0.0;
    for row in costs.row_iter() {
        for set in (0..by_set.len()).rev() {
            for j in (0..row.len()).filter(|&j| set >> j & 1 == 1 && row[j] <= gate) {
                by_set[set] = by_set[set].min(by_set[set ^ 1 << j] + row[j]);
            }
        }
    }
    let of_size = |size| by_set.iter().zip(0_u32..).filter(move |it| it.1.count_ones() == size);
    let least = (0..).map(|size| of_size(size).fold(NEVER, |least, it| least.min(*it.0)));
    least.take_while(|least| least.is_finite()).collect()
}

#[test]
fn an_assignment_is_the_best_of_all() {
    let mut random = Random::new(1);
    for trial in 0..1500 {
        let (rows, columns) = (random.below(8), random.below(8));
        // Half have ties.
        let costs = random.matrix(rows, columns).map(|cost| match random.below(4) {
            0 => NEVER,
            _ if trial % 2 == 0 => (2.0 * cost).round(),
            _ => cost,
        });
        let gate = [0.0, 1.0, -0.5, 3.0, f64::MAX, NEVER][random.below(6)];
        let (found, least) = (assign(&costs, gate).unwrap(), least_costs(&costs, gate));
        let (count, sum) = (found.pairs().count(), found.pairs().map(|at| costs[at]).sum::<f64>());
        assert!((sum - least[count]).abs() < 1e-12 && (sum - found.cost()).abs() < 1e-12);
        if gate > 1e300 {
            assert_eq!(count + 1, least.len());
        } else {
            let gain = |count: usize| count as f64 * gate - least[count];
            assert!((0..least.len()).all(|other| gain(other) <= gain(count) + 1e-12));
        }
        assert!(found.pairs().all(|(i, j)| found.row_of_each_column()[j] == Some(i)));
        let left = (found.unassigned_rows().count(), found.unassigned_columns().count());
        assert_eq!(left, (rows - count, columns - count));
    }
}

/// Pairs that are too dear to be chosen change no answer, but make the search scan a full table
/// where it would keep a heap.
#[test]
fn a_sparse_table_has_the_pairs_of_the_full_one() {
    let mut random = Random::new(6);
    for n in [40, 90, 150] {
        let is_near = |i: usize, j: usize| i == j || (7 * i + 13 * j * j + i * j) % n < 3;
        let costs = random
            .matrix(n, n)
            .map_with_location(|i, j, it| if is_near(i, j) { it } else { NEVER });
        let full = assign(&costs.map(|it| it.min(1e6)), NEVER).unwrap();
        assert_eq!(assign(&costs, NEVER).unwrap(), full);
    }
}

#[test]
fn no_unit_of_cost_matters() {
    let costs = Random::new(2).matrix(30, 25).map(f64::sin);
    let pairs = |unit: f64| Vec::from_iter(assign(&(&costs * unit), NEVER).unwrap().pairs());
    assert!([1e-300, f64::MAX].iter().all(|&unit| pairs(unit) == pairs(1.0)));
}

#[test]
fn a_huge_cost_rounds_no_other() {
    let mut random = Random::new(5);
    for trial in 0..600 {
        let huge = [1e18, 1e30, 1e300, f64::MAX][trial % 4];
        let (rows, columns) = (2 + random.below(5), 2 + random.below(4));
        let costs = random.matrix(rows, columns).map(|it| if it > 0.0 { 1e3 } else { it });
        let raised = costs.map(|it| if it > 0.0 { huge } else { it });
        let found = assign(&raised, NEVER).unwrap().pairs().map(|at| costs[at]).sum::<f64>();
        assert!((found - least_costs(&costs, NEVER).last().unwrap()).abs() < 1e-10);
    }
}

#[test]
fn bad_costs_are_named() {
    assert_says(assign(&matrix![1.0, f64::NAN], 0.0), &["cost", "row 0, column 1"]);
    assert_says(assign(&matrix![-NEVER], 0.0), &["cost"]);
    assert_says(assign(&matrix![1.0], f64::NAN), &["the gate is NaN"]);
    assert_says(assign_pairs((2, 3), [(2, 0, 1.0)], 9.0), &["row of a pair is 2"]);
    assert_says(assign_pairs((2, 3), [(0, 3, 1.0)], 9.0), &["column of a pair is 3"]);
    assert_says(assign_pairs((usize::MAX, 3), [], 9.0), &["number of rows"]);
    assert_eq!(assign_pairs((1, 1), [(0, 0, 2.0), (0, 0, 1.0)], 9.0).unwrap().cost(), 1.0);
}

#[test]
fn rows_and_columns_with_no_pair_cost_no_memory() {
    let (long, costs) = (100_000_000, Random::new(6).matrix(5, 7));
    let least = *least_costs(&costs, NEVER).last().unwrap();
    for (tall, wide) in [(1, long / 7), (long / 7, 1), (long / 7, long / 7)] {
        let pairs = (0..35).rev().map(|k| (k % 5 * tall, k / 5 * wide, costs[k]));
        let memory = allocation_counter::measure(|| {
            let found = assign_pairs((7 * tall, 7 * wide), pairs, NEVER).unwrap();
            let sum: f64 = found.pairs().map(|(i, j)| costs[(i / tall, j / wide)]).sum();
            assert_close(&[sum, found.cost()], &[least; 2], 1e-12);
            assert_eq!(found.unassigned_rows().next(), Some(if tall == 1 { 5 } else { 1 }));
        });
        assert!(memory.bytes_total < 20_000, "{memory:?}");
    }
    let found = assign_pairs((3, 2), [(2, 0, 1.0)], 9.0).unwrap();
    let fresh = found.clone();
    assert_eq!(found.column_of_each_row(), [None, None, Some(0)]);
    assert_eq!(found, fresh);
}

fn track(random: &mut Random) -> Gaussian<f64, U3> {
    let covariance = random.covariance(3);
    Gaussian::new(Vector3::from_fn(|_, _| 20.0 * random.normal()), covariance.fixed_resize(0.0))
        .unwrap()
}

#[test]
fn nearby_pairs_are_the_distances_within_the_gate() {
    let (mut random, mut bank) = (Random::new(3), Bank::new());
    let tracks = Vec::from_iter((0..150).map(|_| track(&mut random)));
    tracks.iter().for_each(|track| _ = bank.insert(track).unwrap());
    let (units, slope) = (vector![1e-6, 1e6], matrix![1e-6, 1e-6, 0.0; 0.0, 1e6, -1e6]);
    let noise = |k: usize| Noise::from_factor(units * (k % 4) as f64).unwrap();
    let (sensor, noises) =
        (Sensor::linear(slope, noise(1)).unwrap(), Vec::from_iter((0..150).map(noise)));
    let mut detections = Vec::from_iter((0..200).map(|_| slope * track(&mut random).mean()));
    (detections[7].x, detections[8]) = (f64::NAN, detections[9]);

    let table = bank.distances_with_noise(&sensor, &detections, &noises).unwrap();
    let mut expected = Vec::new();
    for (j, i) in (0..150).flat_map(|j| (0..200).filter(|&i| i != 7).map(move |i| (j, i))) {
        let spread = slope * tracks[j].covariance() * slope.transpose() + noises[j].covariance();
        let residual = detections[i] - slope * tracks[j].mean();
        let nis = residual.dot(&spread.cholesky().unwrap().solve(&residual));
        assert_close(&[table[(i, j)]], &[nis], 1e-9);
        expected.extend((nis <= 9.0).then_some((i, j)));
    }
    let found = bank.nearby_with_noise(&sensor, &detections, 9.0, &noises).unwrap();
    assert!(expected.len() > 100 && found.iter().map(|it| (it.0, it.1)).eq(expected));
    let (near, all) =
        (bank.nearby(&sensor, &detections, 9.0), bank.distances(&sensor, &detections));
    let (sparse, dense) =
        (assign_pairs((200, 150), near.unwrap(), 9.0), assign(&all.unwrap(), 9.0));
    assert_close(&[sparse.unwrap().cost()], &[dense.unwrap().cost()], 1e-9);
    assert_eq!(bank.nearby(&sensor, &[], 9.0), Ok(vec![]));
    assert_says(bank.distances_with_noise(&sensor, &[], &noises[1..]), &["list of noises"]);
    assert_says(bank.nearby(&sensor, &[], NEVER), &["gate"]);
}

#[test]
fn a_detection_with_gaps_is_measured_in_the_components_that_it_has() {
    let (mut random, mut bank) = (Random::new(7), Bank::new());
    let tracks = Vec::from_iter((0..20).map(|_| track(&mut random)));
    tracks.iter().for_each(|track| _ = bank.insert(track).unwrap());
    // The last component repeats the first, with the same noise, so only one of them can be read.
    let slope = matrix![1.0, 0.5, 0.0; 0.0, 1.0, -1.0; 1.0, 0.5, 0.0];
    let noise = Noise::from_factor(matrix![2.0, 0.0; 1.0, 3.0; 2.0, 0.0]).unwrap();
    let (sensor, noises) = (Sensor::linear(slope, noise.clone()).unwrap(), vec![noise.clone(); 20]);
    let patterns: [&[usize]; 6] = [&[0], &[1], &[0, 1], &[1, 2], &[], &[0, 1, 2]];
    let values = Vec::from_iter((0..120).map(|_| slope * track(&mut random).mean()));
    let seen = |i: usize| [0, 1, 2].map(|a| patterns[i % 6].contains(&a).then_some(values[i][a]));
    let mut detections = Vec::from_iter((0..120).map(seen));
    detections[0][0] = Some(f64::NAN);

    let (table, mut inside) = (bank.distances(&sensor, &WithGaps(&detections)).unwrap(), vec![]);
    for (j, i) in (0..20).flat_map(|j| (0..120).map(move |i| (j, i))) {
        if i == 0 || i % 6 > 3 {
            assert_eq!(table[(i, j)], NEVER);
            continue;
        }
        let (read, track) = (patterns[i % 6], &tracks[j]);
        let spread = plain(&(slope * track.covariance() * slope.transpose() + noise.covariance()));
        let residual = plain(&(values[i] - slope * track.mean())).select_rows(read);
        let spread = spread.select_rows(read).select_columns(read).cholesky().unwrap();
        let nis = residual.dot(&spread.solve(&residual));
        assert_close(&[table[(i, j)]], &[nis], 1e-10);
        inside.extend((nis <= 9.0).then_some((i, j)));
    }
    let near = bank.nearby(&sensor, &WithGaps(&detections), 9.0).unwrap();
    assert!(inside.len() > 100 && near.iter().map(|it| (it.0, it.1)).eq(inside));
    assert_eq!(bank.nearby_with_noise(&sensor, &WithGaps(&detections), 9.0, &noises), Ok(near));
    assert_eq!(bank.distances_with_noise(&sensor, &WithGaps(&detections), &noises), Ok(table));

    let marked = [NanAsMissing([f64::NAN, values[1].y, f64::NAN])];
    let alone = bank.distances(&sensor, &WithGaps(&marked)).unwrap();
    assert_eq!(Ok(alone), bank.distances(&sensor, &WithGaps(&detections[1..2])));
    assert_says(bank.distances(&sensor, &WithGaps(&[vec![1.0]])), &["reading has size 1"]);
    let none = Vec::new();
    assert_eq!(bank.nearby(&sensor, &none, 9.0), Ok(vec![]));
}

#[test]
fn a_map_of_a_bank_adds_no_noise() {
    let (mut random, mut bank) = (Random::new(4), Bank::new());
    let (old, new, own) = (track(&mut random), track(&mut random), Matrix3::identity() * 7.0);
    let id = bank.insert(&old).unwrap();
    bank.set_process_noise(id, Some(&Noise::new(own).unwrap()));
    assert_eq!(bank.replace(id, &new), Ok(Some(old)));
    assert_says(bank.replace(id, &new.clone().with_angle(0).unwrap()), &["angles"]);

    let (turn, shift) = (matrix![0.6, -0.8, 0.0; 0.8, 0.6, 0.0; 0.0, 0.0, 0.0], Vector3::x());
    assert!(bank.transform(&LinearMap::new(turn).unwrap().with_offset(shift).unwrap()).is_empty());
    let (mean, moved) = (turn * new.mean() + shift, turn * new.covariance() * turn.transpose());
    assert_belief(&bank.belief(id).unwrap(), mean.as_slice(), moved.as_slice(), 1e-14);
    assert!(
        bank.predict(&Motion::linear(Matrix3::identity(), Noise::zero(U3)).unwrap()).is_empty()
    );
    assert_belief(&bank.remove(id).unwrap(), mean.as_slice(), (moved + own).as_slice(), 1e-14);
    assert_eq!(bank.replace(id, &new), Ok(None));
}
