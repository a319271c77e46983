//! The moments of a normal distribution that is cut off at bounds.
//!
//! The closed forms cancel in a tail and on a narrow interval, whichever library gives the normal
//! distribution. With statrs 0.19 or special 0.14, the variance between 1 and 1.00001 is wrong by
//! 13% or more, and that beyond 40 is NaN. Quadrature about the mode adds only positive terms, and
//! so keeps its digits everywhere.

use crate::Float;

/// The positive nodes of Gauss and Legendre's rule of 32 points on `[-1, 1]`, and their weights.
const RULE: [(f64, f64); 16] = [
    (0.048307665687738324, 0.09654008851472766),
    (0.1444719615827965, 0.09563872007927471),
    (0.23928736225213706, 0.09384439908080451),
    (0.33186860228212767, 0.09117387869576378),
    (0.42135127613063533, 0.08765209300440378),
    (0.5068999089322294, 0.08331192422694671),
    (0.5877157572407623, 0.07819389578707023),
    (0.6630442669302152, 0.07234579410884834),
    (0.7321821187402897, 0.06582222277636168),
    (0.7944837959679424, 0.058684093478535565),
    (0.84936761373257, 0.05099805926237609),
    (0.8963211557660521, 0.042835898022226836),
    (0.9349060759377397, 0.034273862913021765),
    (0.9647622555875064, 0.025392065309262024),
    (0.9856115115452684, 0.016274394730905743),
    (0.9972638618494816, 0.007018610009470506),
];

/// The density counts until its log has fallen by this much.
const FALL: f64 = 45.0;

/// For a standard normal that is kept to an interval: its mean less its `mode`, its variance, and
/// the log of its mass. That lacks a constant, and is a density if the interval has no length.
///
/// The mode is the interval's nearest point to zero, and the interval reaches `below` and `above`
/// it. Either may be infinite.
pub fn moments<T: Float>(mode: T, below: T, above: T) -> (T, T, T) {
    let reach = T::of(2.0 * FALL) / (mode.abs() + mode.hypot(T::of(2.0 * FALL).sqrt()));
    let sides = [-below.min(reach), above.min(reach)];
    let (length, peak) = (sides[1] - sides[0], -mode * mode * T::of(0.5));
    if length.is_zero() {
        return (T::zero(), T::zero(), peak);
    }
    let integral = |term: &dyn Fn(T) -> T| {
        let mut sum = T::zero();
        for (side, (node, weight)) in sides.into_iter().flat_map(|side| RULE.map(|it| (side, it))) {
            for t in [1.0 - node, 1.0 + node].map(|place| side * T::of(place / 2.0)) {
                let density = (-t * (mode + t * T::of(0.5))).exp();
                sum += side.abs() / length * T::of(weight) * density * term(t);
            }
        }
        sum
    };
    let mass = integral(&|_| T::one());
    let mean = integral(&|t| t) / mass;
    (mean, integral(&|t| (t - mean) * (t - mean)) / mass, peak + (mass * length).ln())
}
