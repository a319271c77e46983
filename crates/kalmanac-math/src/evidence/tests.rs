//! Least squares against values worked by hand.

use nalgebra::{U2, U3, matrix, vector};

use super::InformationArray;
use crate::kernel::{self, Shared};
use crate::tolerance::DIVISIBLE;

fn of<const N: usize>(equations: &[([f64; N], f64)]) -> InformationArray<f64, nalgebra::Const<N>> {
    let mut evidence = InformationArray::none(nalgebra::Const);
    equations.iter().for_each(|&(row, value)| _ = evidence.add(|k| row[k], value));
    evidence
}

#[test]
fn a_line_through_three_points_has_the_normal_equations_solution() {
    let split = of(&[([1.0, 0.0], 1.0), ([1.0, 1.0], 2.0), ([1.0, 2.0], 4.0)]).split(1e-10);
    let covariance = kernel::gram(Shared, None, &split.root());
    assert!((split.solution().0 - vector![5.0 / 6.0, 1.5]).amax() < 1e-14);
    assert!((covariance.0 - matrix![5.0 / 6.0, -0.5; -0.5, 0.5]).amax() < 1e-14);
}

#[test]
fn rank_does_not_depend_on_units() {
    for unit in [1e-100, 1.0, 1e100] {
        // The third equation is the sum of the others.
        let rows = [[0.1, 0.7 * unit, 0.3], [0.2, -0.3 * unit, 0.9], [0.3, 0.4 * unit, 1.2]];
        let mut evidence: InformationArray<f64, U3> = of(&rows.map(|row| (row, 0.0)));
        assert_eq!(evidence.split(DIVISIBLE.get()).rank, 2);
        evidence.add(|k| [1e-7, 0.0, 0.0][k], 0.0);
        assert!(evidence.split(DIVISIBLE.get()).is_full());
    }
}

#[test]
fn a_sum_can_be_known_while_its_parts_are_not() {
    let evidence: InformationArray<f64, U2> = of(&[([0.5, 0.5], 3.0)]);
    let (split, noise) = (evidence.split(DIVISIBLE.get()), crate::pool::copy(&matrix![1.5]));
    let (mean, root) = split.image::<nalgebra::U1>(&matrix![1.0, 1.0], noise.clone()).unwrap();
    assert!((mean[0] - 6.0).abs() < 1e-14 && (root[0] - 2.5).abs() < 1e-14);
    assert_eq!(split.image::<nalgebra::U1>(&matrix![1.0, 0.0], noise).unwrap_err(), 0);
}

#[test]
fn full_evidence_leaves_nothing_to_reach() {
    let slope = matrix![2.0, 3.0];
    let reach = |evidence: InformationArray<f64, U2>| {
        evidence.split(DIVISIBLE.get()).reach(&slope, DIVISIBLE.get()).0
    };
    assert_eq!(reach(of(&[([1.0, 0.0], 1.0)])), matrix![0.0, 3.0]);
    assert_eq!(reach(of(&[([1.0, 0.0], 1.0), ([1.0, 1.0], 2.0)])), matrix![0.0, 0.0]);
}

#[test]
fn an_image_does_not_lead_back_to_an_unknown_that_it_forgot() {
    let image = of::<2>(&[]).image(&matrix![1.0, 0.0], &matrix![1.0]).unwrap();
    assert!(image.backwards(&matrix![0.0], &matrix![0.0, 1.0]).is_err());
}
