//! Jobs whose structure makes them cheap. Each is set against a few lines that use that structure,
//! or against the least that the job can cost. Our side declares nothing.

use kalmanac::bank::assign;
use kalmanac::ensemble::Ensemble;
use kalmanac::fit::{Family, Likelihood, gradient};
use kalmanac::models::{Arima, Structural};
use kalmanac::prelude::*;

use crate::workload::{answer, normals};
use crate::{Contender, Contest};

fn contest(
    steps: usize,
    tolerance: f64,
    ours: impl FnMut() -> Vec<f64> + 'static,
    rival: Contender,
) -> Contest {
    Contest { steps, tolerance, ours: Contender::new("kalmanac", ours), rivals: vec![rival] }
}

fn standard(n: usize) -> Gaussian<f64, Dyn> {
    Gaussian::new(DVector::zeros(n), DMatrix::identity(n, n)).unwrap()
}

fn answer_of(belief: &Gaussian<f64, Dyn>) -> Vec<f64> {
    answer(belief.mean().as_slice(), belief.covariance().as_slice())
}

/// Box and Jenkins's airline model, which has `2 period + 3` states.
pub fn airline(period: usize) -> Structural<f64> {
    let order = |ma| Arima { ar: &[], differences: 1, ma };
    Structural::seasonal_arima(order(&[-0.4]), order(&[-0.6]), period, 1.0).unwrap()
}

/// That model read exactly, against a filter that walks the entries of `F` that are not zero.
pub fn seasonal(period: usize) -> Contest {
    let (motion, sensor) = airline(period).models::<Dyn>(0.0).unwrap();
    let (f, h) = (motion.function().matrix(), sensor.function().matrix().transpose());
    let (n, q) = (f.nrows(), motion.noise().covariance());
    let all = (0..n * n).map(|k| (k / n, k % n, f[(k / n, k % n)]));
    let entries = Vec::from_iter(all.filter(|entry| entry.2 != 0.0));
    let readings = Vec::from_iter(std::iter::repeat_with(normals(1)).take(200));

    let series = readings.clone();
    let rival = Contender::new("sparse loop", move || {
        let times_transpose = |a: &DMatrix<f64>, out: &mut DMatrix<f64>| {
            out.fill(0.0);
            for &(i, j, value) in &entries {
                let (to, from) =
                    (&mut out.as_mut_slice()[i * n..][..n], &a.as_slice()[j * n..][..n]);
                to.iter_mut().zip(from).for_each(|(to, from)| *to += value * from);
            }
        };
        let (mut x, mut p) = (DVector::zeros(n), DMatrix::identity(n, n));
        let mut half = DMatrix::zeros(n, n);
        for y in &series {
            let mut next = DVector::zeros(n);
            entries.iter().for_each(|&(i, j, value)| next[i] += value * x[j]);
            times_transpose(&p, &mut half);
            half.transpose_mut();
            times_transpose(&half, &mut p);
            p += &q;
            let cross = &p * &h;
            let s = h.dot(&cross);
            x = &next + &cross * ((y - h.dot(&next)) / s);
            p.ger(-1.0 / s, &cross, &cross, 1.0);
        }
        answer(x.as_slice(), p.as_slice())
    });
    let (steps, prior) = (readings.len(), standard(n));
    let ours = move || {
        let mut belief = prior.clone();
        for y in &readings {
            Kf.predict(&mut belief, &motion).unwrap();
            Kf.update(&mut belief, &sensor, y).unwrap();
        }
        answer_of(&belief)
    };
    contest(steps, 1e-6, ours, rival)
}

/// One factor behind some series, each with an AR(1) error: three parameters a series, and one more.
struct Nowcast;

impl Family for Nowcast {
    type Series = Vec<Vec<f64>>;

    fn likelihood<T: Float>(&self, p: &[T], rows: &Self::Series) -> Result<Likelihood<T>, Error> {
        let m = rows[0].len();
        let mut all = Structural::autoregressive(&p[3 * m..], T::one())?;
        for i in 0..m {
            all = all.stack(Structural::autoregressive(&[p[2 * m + i]], p[m + i])?);
        }
        let loading = |i: usize, j| if j == 0 { p[i] } else { T::of(f64::from(j == i + 1)) };
        let sensor = Sensor::linear(DMatrix::from_fn(m, m + 1, loading), Noise::zero(Dyn(m)))?;
        let motion = all.motion::<Dyn>()?;
        Likelihood::new(&Kf, all.prior::<Dyn>()?.0, rows.iter().map(|y| (&motion, &sensor, y)))
    }
}

/// The whole gradient of that model of `series` series, against one likelihood.
pub fn many_parameters(series: usize) -> Contest {
    let mut normal = normals(2);
    let rows = Vec::from_iter((0..100).map(|_| Vec::from_iter((0..series).map(|_| normal()))));
    let at = Vec::from_iter((0..=3 * series).map(|i| [0.3, 0.8, 0.1, 0.5][i / series]));
    let (same_rows, same_place) = (rows.clone(), at.clone());
    let rival = move || vec![Nowcast.likelihood(&same_place, &same_rows).unwrap().log()];
    let ours = move || vec![gradient(&Nowcast, &at, [&rows]).unwrap().0.log()];
    contest(1, 1e-9, ours, Contender::new("one likelihood", rival))
}

/// A reading of 6 states with `m` independent components, against the normal equations.
pub fn long_reading(m: usize) -> Contest {
    let mut normal = normals(3);
    let (h, y) = (DMatrix::from_fn(m, 6, |_, _| normal()), DVector::from_fn(m, |_, _| normal()));
    let sensor = Sensor::linear(&h, Noise::from_variances(vec![1.0; m]).unwrap()).unwrap();
    let reading = y.clone();
    let ours = move || {
        let mut belief = standard(6);
        Kf.update(&mut belief, &sensor, &reading).unwrap();
        answer_of(&belief)
    };
    let rival = Contender::new("normal equations", move || {
        let p = (DMatrix::identity(6, 6) + h.tr_mul(&h)).try_inverse().unwrap();
        answer((&p * h.tr_mul(&y)).as_slice(), p.as_slice())
    });
    contest(1, 1e-9, ours, rival)
}

/// Adds each of the `landmarks`, and then twice moves and sights one. `after` sees each step.
fn survey<S: Changeable<f64, Dyn, kalmanac::Covariance>>(
    state: &mut S,
    landmarks: usize,
    mut after: impl FnMut(&S),
) -> Result<(), Error> {
    let blur = |n| Noise::from_variances(vec![0.1; n]);
    let drive = Motion::linear(DMatrix::identity(3, 3), blur(3)?)?;
    let place = Sensor::linear(DMatrix::identity(2, 3), blur(2)?)?;
    let sight = dmatrix![-1.0, 0.0, 0.1, 1.0, 0.0; 0.0, -1.0, 0.2, 0.0, 1.0];
    let sight = Sensor::linear(sight, blur(2)?)?;
    for _ in 0..landmarks {
        let new = Kf.append(state, 0..3, &place)?.start;
        after(state);
        for at in [new, 3] {
            Kf.predict_on(state, 0..3, &drive)?;
            Kf.update_on(state, [0, 1, 2, at, at + 1], &sight, &vec![0.5, 0.5])?;
            after(state);
        }
    }
    Ok(())
}

/// A map that is recorded and smoothed, against filtering it and keeping two beliefs a step.
pub fn smoothed_map(landmarks: usize) -> Contest {
    let ours = move || {
        let mut track = Trajectory::new(standard(3));
        survey(&mut track, landmarks, |_| {}).unwrap();
        answer_of(track.smooth().unwrap().last().unwrap())
    };
    let rival = Contender::new("filter and copies", move || {
        let (mut belief, mut kept) = (standard(3), Vec::new());
        survey(&mut belief, landmarks, |it| kept.extend([it.clone(), it.clone()])).unwrap();
        answer_of(kept.last().unwrap())
    });
    contest(3 * landmarks, 1e-9, ours, rival)
}

/// The least cost of a full table, by shortest paths and plain scans.
fn by_scans(costs: &DMatrix<f64>) -> f64 {
    let n = costs.nrows();
    let (mut owner, mut price) = (vec![None; n], vec![0.0; n]);
    for row in 0..n {
        let mut distance = Vec::from_iter((0..n).map(|j| costs[(j, row)] - price[j]));
        let (mut before, mut open, mut done) = (vec![None; n], Vec::from_iter(0..n), Vec::new());
        let mut end = loop {
            let nearer = |&a: &usize, &b: &usize| distance[open[a]].total_cmp(&distance[open[b]]);
            let at = open.swap_remove((0..open.len()).min_by(nearer).unwrap());
            let Some(holder) = owner[at] else { break at };
            done.push(at);
            let base = distance[at] - costs[(at, holder)] + price[at];
            for &j in &open {
                let through = base + costs[(j, holder)] - price[j];
                if through < distance[j] {
                    (distance[j], before[j]) = (through, Some(at));
                }
            }
        };
        done.iter().for_each(|&j| price[j] += distance[j] - distance[end]);
        while let Some(earlier) = before[end] {
            (owner[end], end) = (owner[earlier], earlier);
        }
        owner[end] = Some(row);
    }
    (0..n).map(|j| costs[(j, owner[j].unwrap())]).sum()
}

/// An `n × n` table in which every chain of swaps is long.
pub fn full_table(n: usize) -> Contest {
    let costs = DMatrix::from_fn(n, n, |i, j| (i * j) as f64);
    let same = costs.clone();
    let ours = move || vec![assign(&costs, f64::INFINITY).unwrap().cost()];
    contest(1, 1e-12, ours, Contender::new("plain scans", move || vec![by_scans(&same)]))
}

/// The mean of 20 members with `n` angles each, none near a wrap, against the same unmarked.
pub fn directions(n: usize) -> Contest {
    let noise = Noise::from_std_devs(vec![0.1; n]).unwrap();
    let plain = Ensemble::around(DVector::<f64>::zeros(n), &noise, 20, 1).unwrap();
    let marked = (0..n).try_fold(plain.clone(), Ensemble::with_angle).unwrap();
    let rival = Contender::new("no angles", move || plain.mean().as_slice().to_vec());
    contest(1, 1e-9, move || marked.mean().as_slice().to_vec(), rival)
}
