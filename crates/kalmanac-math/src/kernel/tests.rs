//! Every instruction set against the portable code, and that against nalgebra.

use nalgebra::{Const, DMatrix, Dyn, U1};
use std::vec;
use std::vec::Vec;

use super::*;
use crate::pool::{Scratch, copy, tabulate, zeros};
use crate::{Float, Matrix, Size};

fn awkward<T: Float, R: Size, C: Size>(rows: R, columns: C, seed: usize) -> Scratch<T, R, C> {
    tabulate(rows, columns, |i, j| {
        T::of(((seed + 3 * i * i + 7 * j + i * j * j) as f64 * 1.234).sin())
    })
}

fn plain_f64<T: Float, R: Size, C: Size>(matrix: &Matrix<T, R, C>) -> DMatrix<f64> {
    DMatrix::from_fn(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)].to_f64())
}

/// The results of every kernel on fixed inputs.
fn results<K: Isa, T: Float, N: Size, M: Size>(isa: K, n: N, m: M) -> Vec<DMatrix<f64>> {
    let (a, b) = (awkward::<T, _, _>(n, m, 1), awkward::<T, _, _>(m, m, 2));
    let ridge = crate::pool::diagonal(m, |_| T::of(m.value() as f64));
    let definite = gram(isa, Some(&ridge.0), &b);
    let ldl = Ldl::new(isa, copy(&definite.0), Mask::Required).unwrap();
    let mut folded = cholesky(isa, &definite);
    qr_update(isa, &mut folded, transpose(&a));
    let (start, weights) = (awkward::<T, _, _>(n, U1, 3), awkward::<T, _, _>(m, U1, 4));
    let outer = gram(isa, None, &a);
    vec![
        plain_f64(&product(isa, &a, plain(&b))),
        plain_f64(&subtract_product(isa, &a, &a, transposed(&b))),
        plain_f64(&outer),
        plain_f64(&ldl.solve_right(isa, &a)),
        plain_f64(&folded),
        plain_f64(&add_product(isa, &start, &a, plain(&weights))),
        plain_f64(&ldl.root(isa)),
    ]
}

fn expected<N: Size, M: Size>(n: N, m: M) -> Vec<DMatrix<f64>> {
    let (a, b) =
        (plain_f64(&awkward::<f64, _, _>(n, m, 1)), plain_f64(&awkward::<f64, _, _>(m, m, 2)));
    let definite = &b * b.transpose() + DMatrix::identity(m.value(), m.value()) * m.value() as f64;
    vec![
        &a * &b,
        &a - &a * b.transpose(),
        &a * a.transpose(),
        &a * definite.clone().try_inverse().unwrap(),
        (&definite + a.transpose() * &a).cholesky().unwrap().l(),
        plain_f64(&awkward::<f64, _, _>(n, U1, 3))
            + &a * plain_f64(&awkward::<f64, _, _>(m, U1, 4)),
        definite.cholesky().unwrap().l(),
    ]
}

fn check<T: Float, N: Size, M: Size>(n: N, m: M) {
    let assert_close = |name: &str, got: Vec<DMatrix<f64>>, want: &[DMatrix<f64>]| {
        for (kernel, (got, want)) in got.iter().zip(want).enumerate() {
            let error = (got - want).norm();
            assert!(
                error <= 30.0 * T::EPSILON * want.norm(),
                "{name}, kernel {kernel}, {n:?} by {m:?}: {error:e}"
            );
        }
        assert_eq!(got[2], got[2].transpose());
    };
    let portable = results::<_, T, _, _>(Portable, n, m);
    assert_close("portable", portable.clone(), &expected(n, m));
    assert_close("baseline", results::<_, T, _, _>(Baseline, n, m), &portable);
    assert_close("shared", results::<_, T, _, _>(Shared, n, m), &portable);
    if let Some(best) = Best::detect() {
        assert_close("best", best.enter(|| results::<_, T, _, _>(best, n, m)), &portable);
    }
}

#[test]
fn instruction_sets_agree_at_every_tiling() {
    for n in (1..=19).chain([27, 31, 33, 50]) {
        for m in [1, 2, 3, 7, n] {
            check::<f64, _, _>(Dyn(n), Dyn(m));
            check::<f32, _, _>(Dyn(n), Dyn(m));
        }
    }
    check::<f64, _, _>(Const::<7>, Const::<3>);
    check::<f64, _, _>(Const::<2>, Const::<15>);
    check::<f32, _, _>(Const::<2>, Const::<7>);
}

#[test]
fn triples_give_the_dense_product() {
    fn check<T: Float>(isa: impl Isa, moving: usize) {
        let (n, full) = (Const::<15>, awkward::<T, _, _>(Const::<15>, Const::<15>, 1));
        let a = tabulate(n, n, |i, j| match i < moving && j / 3 >= i / 3 {
            true => full[(i, j)],
            false => T::of(f64::from(i == j)),
        });
        let [p, q] = [2, 3].map(|seed| gram(Shared, None, &awkward::<T, _, _>(n, n, seed)));
        let got = plain_f64(&Pattern::Triples(moving as u32).by_triples(isa, &a, &p, &q).unwrap());
        let want = plain_f64(&a) * plain_f64(&p) * plain_f64(&a).transpose() + plain_f64(&q);
        assert!((&got - &want).norm() <= 10.0 * T::EPSILON * want.norm(), "{moving} move");
        assert_eq!(got, got.transpose());
    }
    for moving in [0, 3, 6, 9, 12, 15] {
        check::<f64>(Baseline, moving);
        check::<f32>(Baseline, moving);
    }
}

#[test]
fn a_difference_is_found_wherever_it_is() {
    fn check<T: Float>() {
        for len in 1..=64 {
            let old = awkward::<T, _, _>(Dyn(len), U1, 0);
            assert_eq!(differences(old.as_slice(), old.as_slice()), 0);
            for (at, other) in (0..len).zip([2.0, -2.0, f64::NAN].into_iter().cycle()) {
                let mut new = old.clone();
                new[at] = T::of(other);
                assert_eq!(differences(old.as_slice(), new.as_slice()), 1 << at);
            }
        }
    }
    check::<f32>();
    check::<f64>();
}

#[test]
fn columns_with_one_entry_are_solved_for_wherever_it_is() {
    let a = nalgebra::dmatrix![
        1.0, 3.0, 0.0, 0.0, 0.0;
        0.0, 0.5, 0.0, 4.0, 0.0;
        0.0, 2.0, -8.0, 0.0, 0.0;
        0.0, 1.0, 0.0, 0.0, 2.0;
        0.0, 7.0, 0.0, 0.0, 1.0;
    ];
    let x = awkward::<f64, _, _>(Dyn(5), Dyn(2), 1);
    let found = solve::<f64, Dyn, Dyn>(copy(&a), copy(&(&a * &x.0)));
    assert!((&found.0 - &x.0).amax() < 1e-14);
}

#[test]
fn singular_covariances_factor_in_any_units() {
    for (n, rank) in [(3, 0), (3, 1), (6, 3), (12, 11)] {
        let shape = awkward::<f64, _, _>(Dyn(n), Dyn(rank), n);
        let unit = |i: usize| 10f64.powi(9 * (i as i32 % 5 - 2));
        let covariance =
            gram(Shared, None, &tabulate(Dyn(n), Dyn(rank), |i, j| shape[(i, j)] * unit(i)));
        let factor = cholesky(Shared, &covariance);
        assert_eq!(factor.0, factor.lower_triangle());
        let error = &factor.0 * factor.transpose() - &covariance.0;
        assert!(DMatrix::from_fn(n, n, |i, j| error[(i, j)] / unit(i) / unit(j)).amax() < 1e-13);
    }
}

#[test]
fn folding_nothing_changes_nothing() {
    let mut factor = Scratch::<f64, Dyn, Dyn>::clone(&awkward(Dyn(5), Dyn(5), 0));
    factor.0 = factor.abs().lower_triangle();
    let before = factor.clone();
    qr_update(Shared, &mut factor, zeros(Dyn(5), Dyn(2)));
    assert_eq!(factor, before);
}

#[test]
fn the_root_of_kahans_matrix_gives_it_back() {
    fn check<T: Float>(n: usize, c: f64, order: impl Fn(usize) -> usize) {
        let entry = |i: usize, j: usize| match i == j {
            true => 1.0,
            false => 1.0 - (1.0 + c) * (1.0 - c * c).powi(i.min(j) as i32),
        };
        // The last two components are one, and the units are far apart.
        let (place, unit) = (|i: usize| order(i.min(n - 1)), |i: usize| 1e4_f64.powi(i as i32 % 3));
        let meant = DMatrix::from_fn(n + 1, n + 1, |i, j| entry(place(i), place(j)));
        let given =
            tabulate(Dyn(n + 1), Dyn(n + 1), |i, j| T::of(meant[(i, j)] * unit(i) * unit(j)));
        let factor = cholesky(Shared, &given);
        let root = plain_f64(&factor).map_with_location(|i, _, entry| entry / unit(i));
        let error = (&root * root.transpose() - meant).amax();
        assert!(error <= T::EPSILON.sqrt(), "{n} states, c = {c}: off by {error:e}");
        assert!(factor[(n, n)].is_zero(), "{n} states, c = {c}: {}", root[(n, n)]);
    }
    for n in [5, 12, 16, 40, 81] {
        for c in [0.3, 0.6, 0.8] {
            check::<f32>(n, c, |i| i);
            check::<f64>(n, c, |i| i);
            check::<f32>(n, c, |i| n - 1 - i);
            check::<f64>(n, c, |i| i * 7 % n);
        }
    }
}

#[test]
fn one_variance_out_of_range_or_below_its_floor_is_found_wherever_it_is() {
    fn check<T: Float>(largest: f64) {
        let (nan, infinity, tiny) = (f64::NAN, f64::INFINITY, T::MIN_POSITIVE / 4.0);
        let sound = [0.0, tiny, 1.0, largest].map(|variance| (variance, true));
        let unsound = [-tiny, -1.0, -largest, infinity, -infinity, nan, -nan].map(|v| (v, false));
        for (variance, holds) in sound.into_iter().chain(unsound) {
            for at in 0..5 {
                let entry = |i: usize| T::of(if i == at { variance } else { largest });
                let covariance = crate::pool::diagonal(Dyn(5), entry);
                assert_eq!(variances_exceed(Baseline, &covariance, None), holds, "{variance:e}");
                let prior = crate::pool::diagonal(Dyn(5), |_| T::of(4.0));
                let floors = Some(Floors::of_variances(&prior, T::of(0.25)));
                assert_eq!(variances_exceed(Shared, &covariance, floors), holds && variance >= 1.0);
            }
        }
    }
    check::<f32>(f32::MAX.into());
    check::<f64>(f64::MAX);
}
