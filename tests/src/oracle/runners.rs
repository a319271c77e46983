//! The list of filters, forms and drivers, and the problems that each applies to.

use std::panic::{AssertUnwindSafe, catch_unwind};

use kalmanac::prelude::*;
use kalmanac::{Covariance, Joseph};

use super::case::Case;
use super::changing;
use super::drivers::{self, Route};
use super::posed::{NO_INVERSE, Start};
use super::sampled;
use super::verdict::{Examiner, Outcome, Precision, Verdict};

/// The numbers of states and readings that also run as fixed sizes. They lie on both sides of the
/// switches in the inlined step.
pub const FIXED_SIZES: [(usize, usize); 4] = [(2, 1), (4, 2), (7, 5), (13, 7)];

type Drive = fn(&mut Examiner<'_>) -> Result<(), Error>;

/// One way to solve a problem with the library.
#[derive(Clone, Debug)]
pub struct Runner {
    /// As `driver/filter/form`, then any fixed size or other scalar.
    pub name: String,
    drive: Drive,
    needs: Vec<fn(&Case) -> bool>,
    inverts: bool,
    precision: Precision,
    /// How many times the usual tolerance the manual allows it.
    slack: f64,
    /// How many times likelier than others it is to be chosen, since it applies more rarely.
    pub(super) weight: u64,
}

impl Runner {
    fn only(&mut self, need: fn(&Case) -> bool) -> &mut Self {
        self.needs.push(need);
        self
    }

    /// Whether it can be asked to solve `case`.
    pub fn applies(&self, case: &Case) -> bool {
        self.needs.iter().all(|need| need(case))
    }

    /// Runs it, and judges the results.
    pub fn judge(&self, case: &Case) -> Verdict {
        let mut exam = Examiner::new(case);
        let Ok(result) = catch_unwind(AssertUnwindSafe(|| (self.drive)(&mut exam))) else {
            let evidence = "it panicked".to_owned();
            return Verdict { outcome: Outcome::Wrong, error: f64::INFINITY, evidence };
        };
        let Examiner { error, evidence, results, withheld, .. } = exam;
        let result = result.map_err(|error| (error == NO_INVERSE, error.to_string()));
        let result = result.and_then(|()| withheld.map_or(Ok(()), |what| Err((false, what))));
        let tolerance = self.precision.tolerance() * self.slack;
        let (outcome, evidence) = match result {
            Ok(()) if case.is_impossible() => {
                (Outcome::Wrong, "exact readings disagree".to_owned())
            }
            _ if error > tolerance => (Outcome::Wrong, evidence),
            Ok(()) => {
                assert!(results > 0, "{} gave nothing to judge", self.name);
                (Outcome::Right, evidence)
            }
            Err((has_no_start, reason)) => {
                let takes_dust = case.problem.diffuse > 0 && case.problem.has_dust();
                let cannot_hold =
                    self.inverts && (has_no_start || takes_dust || !case.has_information());
                let is_fair = cannot_hold || !case.is_well_conditioned();
                (if is_fair { Outcome::Refused } else { Outcome::RefusedUnfairly }, reason)
            }
        };
        let mut verdict = Verdict { outcome, error, evidence };
        if verdict.is_failure() && self.is_ill_posed(case) {
            verdict.outcome = Outcome::IllPosed;
        }
        verdict
    }

    fn is_ill_posed(&self, case: &Case) -> bool {
        let samples = ["Ukf", "cubature", "julier", "Hermite", "ensemble"]
            .iter()
            .any(|name| self.name.contains(name));
        let splits = ["split", "tracker"].iter().any(|name| self.name.starts_with(name))
            && ["Covariance", "Joseph"].iter().any(|name| self.name.ends_with(name));
        let allowed = 0.01 * self.precision.tolerance();
        case.is_half_forgotten()
            || case.is_forgotten_by_rounding()
            || samples && case.sampling_error() > allowed
            || splits && case.splitting_error() > allowed
            || self.name.starts_with("gradient") && f64::EPSILON / case.conditioning > allowed
            || case.sensitivity(self.precision) > allowed
    }
}

#[derive(Default)]
struct List(Vec<Runner>);

impl List {
    fn push(&mut self, name: String, weight: u64, drive: Drive) -> &mut Runner {
        let (needs, precision) = (Vec::new(), Precision::Double);
        self.0.push(Runner { name, drive, needs, inverts: false, precision, slack: 1.0, weight });
        self.0.last_mut().unwrap()
    }

    /// A runner on the form `F`. Only the information form can start diffuse.
    fn on<F: Start>(&mut self, name: &str, drive: Drive) -> &mut Runner {
        let runner = self.push(format!("{name}/{:?}", F::default()), 1, drive);
        runner.inverts = F::INVERTS;
        if F::INVERTS { runner } else { runner.only(is_proper) }
    }

    /// Marks the runners that `add` makes: with a word in their names, and what they need.
    fn group(
        &mut self,
        word: &str,
        need: fn(&Case) -> bool,
        add: impl FnOnce(&mut Self),
    ) -> &mut [Runner] {
        let first = self.0.len();
        add(self);
        for runner in &mut self.0[first..] {
            runner.only(need).name += &format!("/{word}");
            runner.weight = runner.weight.max(2);
        }
        &mut self.0[first..]
    }
}

fn is_proper(case: &Case) -> bool {
    case.problem.diffuse == 0
}

fn is_constant(case: &Case) -> bool {
    case.problem.models.len() == 1
}

/// Whether the wide gates and losses here leave every reading as it is.
fn is_calm(case: &Case) -> bool {
    case.surprise() < 50.0
}

fn gated<A>(filter: A) -> Gated<A> {
    Gated::new(filter, 1.0 - 1e-14).unwrap()
}

fn huber<A>(filter: A) -> Robust<A> {
    Robust::huber(filter, 1e3).unwrap()
}

fn student<A>(filter: A) -> Robust<A> {
    Robust::student_t(filter, 1e13).unwrap()
}

fn iterated<A>(filter: A) -> Iterated<A> {
    Iterated::new(filter, Iterations::default())
}

/// Every filter and wrapper, and then every driver, on one form at run-time sizes.
fn on_form<F: Start>(list: &mut List) {
    macro_rules! run {
        (series, $name:literal, $filter:expr) => {
            list.on::<F>(concat!("series/", $name), |exam| {
                drivers::series::<f64, Dyn, Dyn, F>(exam, $filter)
            })
        };
        (plain_loop, $name:literal, $filter:expr) => {
            list.on::<F>(concat!("loop/", $name), |exam| {
                drivers::plain_loop::<f64, Dyn, Dyn, F>(exam, $filter)
            })
        };
        ($driver:ident, $name:literal, $filter:expr) => {
            list.on::<F>(concat!(stringify!($driver), "/", $name), |exam| {
                drivers::$driver::<F>(exam, $filter)
            })
        };
    }
    run!(plain_loop, "Kf", Kf).weight = 2;
    run!(series, "Kf", Kf).weight = 4;
    run!(series, "Ekf", Ekf);
    run!(plain_loop, "Ukf", Ukf::default()).only(is_proper);
    run!(series, "Ukf", Ukf::default()).only(is_proper);
    run!(series, "cubature", Ukf::cubature()).only(is_proper);
    list.on::<F>("series/julier", |exam| {
        let kappa = 3.0 - exam.case.problem.mean.len() as f64;
        drivers::series::<f64, Dyn, Dyn, F>(exam, Ukf::new(1.0, 0.0, kappa)?)
    })
    .only(is_proper);
    run!(series, "GaussHermite", GaussHermite::new(3)?)
        .only(|case| is_proper(case) && case.problem.mean.len() <= 3);

    run!(series, "Sequential(Kf)", Sequential::new(Kf));
    run!(series, "Blocks(Kf)", Sequential::in_blocks(Kf, Dyn(2))?);
    run!(series, "Iterated(Kf)", iterated(Kf));
    run!(series, "Gated(Kf)", gated(Kf)).only(is_calm);
    run!(series, "GatedEach(Kf)", Gated::per_component(Kf, 1.0 - 1e-14)?).only(is_calm);
    run!(series, "Huber(Kf)", huber(Kf)).only(is_calm);
    run!(series, "Student(Kf)", student(Kf)).only(is_calm);
    run!(series, "Sequential(Ukf)", Sequential::new(Ukf::default())).only(is_proper);
    run!(series, "Iterated(Ukf)", iterated(Ukf::default())).only(is_proper);
    run!(series, "Huber(Ukf)", huber(Ukf::default())).only(is_proper).only(is_calm);
    run!(series, "Gated(Iterated(Sequential(Kf)))", gated(iterated(Sequential::new(Kf))))
        .only(is_calm);
    run!(series, "Sequential(Huber(Gated(Kf)))", Sequential::new(huber(gated(Kf)))).only(is_calm);
    run!(series, "Iterated(Student(Ukf))", iterated(student(Ukf::default())))
        .only(is_proper)
        .only(is_calm);

    run!(split, "Kf", Kf);
    run!(split, "Ukf", Ukf::default()).only(is_proper);
    run!(rebuilt, "Kf", Kf).only(is_proper).slack = 1000.0;
    run!(rebuilt_on_tape, "Kf", Kf).only(is_proper).slack = 1000.0;
    run!(fixed_lag, "Kf", Kf);
    run!(tracker, "Kf", Kf);
    run!(iterated, "Kf", Kf);
    run!(iterated, "Ukf", Ukf::default()).only(is_proper);
    run!(imm, "Kf", Kf).only(is_proper).slack = 100.0;
}

/// States that change, on one form. Their size doubles, and the information form holds no clone.
fn changes<F: Start>(list: &mut List) {
    let first = list.0.len();
    list.on::<F>("visited/Kf", |exam| changing::visited::<F>(exam, Kf));
    list.on::<F>("echoed/Kf", |exam| changing::echoed::<F>(exam, Kf));
    if const { !F::INVERTS } {
        list.on::<F>("parts/Kf", |exam| changing::parts::<F>(exam, Kf)).weight = 2;
        list.on::<F>("parts/Ukf", |exam| changing::parts::<F>(exam, Ukf::default()));
        list.on::<F>("parts/Gated(Iterated(Huber(Kf)))", |exam| {
            changing::parts::<F>(exam, gated(iterated(huber(Kf))))
        })
        .only(is_calm);
        list.on::<F>("grown/Kf", |exam| changing::grown::<F>(exam, Kf));
        list.on::<F>("grown/Ukf", |exam| changing::grown::<F>(exam, Ukf::default()));
        list.on::<F>("tracker-changing/Kf", changing::tracked::<F>);
        list.on::<F>("series-on/Kf", changing::series_on::<F>);
        list.on::<F>("considered/Kf", changing::considered::<F>);
        list.on::<F>("constrained/Kf", |exam| changing::constrained::<F>(exam, Kf))
            .only(|case| case.problem.models.iter().all(|model| model.sensor.amax() == 0.0))
            .weight = 4;
    }
    for runner in &mut list.0[first..] {
        runner.only(is_proper).only(|case| case.problem.mean.len() <= 25);
    }
}

/// Ensembles, and drawn paths. A path is drawn for each normal number, so those must be few.
fn samples(list: &mut List) {
    list.on::<SquareRoot>("ensemble", sampled::ensemble).only(|case| case.problem.mean.len() <= 13);
    let first = list.0.len();
    list.on::<Covariance>("drawn/Kf", sampled::drawn::<Covariance>);
    list.on::<SquareRoot>("drawn/Kf", sampled::drawn::<SquareRoot>);
    list.push("drawn/diffuse".into(), 4, sampled::drawn_diffuse).only(|case| !is_proper(case));
    for runner in &mut list.0[first..] {
        runner.only(|case| case.problem.mean.len() * case.problem.readings.len() <= 40);
    }
}

fn fitting(list: &mut List) {
    list.push("diffuse/series".into(), 8, drivers::diffuse_series::<Dyn, Dyn>)
        .only(|case| !is_proper(case));
    list.push("diffuse/loop".into(), 8, drivers::diffuse_loop).only(|case| !is_proper(case));
    list.push("diffuse/parts".into(), 4, drivers::diffuse_parts)
        .only(|case| !is_proper(case) && case.problem.sizes().0 <= 12)
        // One state alone is neither known nor unknown if rounding, or a vast fading, joins it to
        // an unknown one.
        .only(|case| !case.problem.has_dust() && case.conditioning > 0.0);
    // With fewer steps than states, the learnt noise may truly collapse.
    list.on::<Covariance>("em/Kf", drivers::em).only(is_constant).only(|case| {
        let steps = case.answer.pivots.chunk_by(|a, b| a.place.0 == b.place.0).count();
        steps >= case.problem.mean.len() + 2
    });

    let first = list.0.len();
    list.on::<Covariance>("gradient/Kf", |exam| drivers::slopes(exam, Route::Covariance));
    list.on::<Joseph>("gradient/Kf", |exam| drivers::slopes(exam, Route::Joseph));
    list.on::<SquareRoot>("gradient/Kf", |exam| drivers::slopes(exam, Route::SquareRoot));
    list.on::<Information>("gradient/Kf", |exam| drivers::slopes(exam, Route::Information))
        .only(is_proper);
    list.on::<Covariance>("gradient/Ukf", |exam| drivers::slopes(exam, Route::Unscented));
    list.on::<Covariance>("gradient/Sequential(Kf)", |exam| {
        drivers::slopes(exam, Route::Sequential)
    });
    list.push("gradient/diffuse".into(), 1, |exam| drivers::slopes(exam, Route::Diffuse))
        .only(|case| !is_proper(case));
    for runner in &mut list.0[first..] {
        runner.only(|case| {
            case.conditioning > 0.0 && case.problem.sizes().0.max(case.problem.sizes().1) <= 25
        });
    }
}

/// The usual filter at a fixed size, with whatever `more` adds.
fn fixed<const N: usize, const M: usize>(list: &mut List, more: fn(&mut List)) {
    assert!(FIXED_SIZES.contains(&(N, M)));
    list.group(
        &format!("fixed {N}x{M}"),
        |case| case.problem.sizes() == (N, M),
        |list| {
            fixed_form::<N, M, Covariance>(list);
            fixed_form::<N, M, SquareRoot>(list);
            more(list);
        },
    );
}

fn fixed_form<const N: usize, const M: usize, F: Start>(list: &mut List) {
    list.on::<F>("loop/Kf", |exam| drivers::plain_loop::<f64, Const<N>, Const<M>, F>(exam, Kf));
    list.on::<F>("series/Kf", |exam| drivers::series::<f64, Const<N>, Const<M>, F>(exam, Kf));
}

/// What is too slow to compile at every fixed size.
fn small<const N: usize, const M: usize>(list: &mut List) {
    fixed_form::<N, M, Joseph>(list);
    fixed_form::<N, M, Information>(list);
    list.on::<Ud>("loop/Kf", |exam| drivers::plain_loop::<f64, Const<N>, Const<M>, Ud>(exam, Kf));
    list.on::<Covariance>("series/Ukf", |exam| {
        drivers::series::<f64, Const<N>, Const<M>, Covariance>(exam, Ukf::default())
    });
    list.on::<Covariance>("series/Sequential(Kf)", |exam| {
        drivers::series::<f64, Const<N>, Const<M>, Covariance>(exam, Sequential::new(Kf))
    });
    list.push("diffuse/series".into(), 8, drivers::diffuse_series::<Const<N>, Const<M>>)
        .only(|case| !is_proper(case));
    list.on::<Covariance>("bank/Kf", drivers::bank::<N, M>);
    list.on::<Covariance>("many/Kf", drivers::many::<N, M>).only(is_constant);
    list.on::<Covariance>("cohort/Kf", drivers::cohort::<N, M>).only(|case| {
        case.problem.readings.iter().all(|y| y.iter().all(|entry| entry.is_nan() == y[0].is_nan()))
    });
}

/// Seven digits promise less: no pivot may be small beside a unit. A factored form is asked down to
/// a conditioning of 10⁻⁹, and the covariance only to 10⁻².
fn single(list: &mut List) {
    let is_mild = |case: &Case| case.conditioning >= 1e-9 && case.least_pivot() >= 1e-3;
    let runners = list.group("f32", is_mild, |list| {
        list.on::<Covariance>("series/Kf", |exam| {
            drivers::series::<f32, Dyn, Dyn, Covariance>(exam, Kf)
        })
        .only(|case| case.conditioning >= 1e-2);
        list.on::<SquareRoot>("series/Kf", |exam| {
            drivers::series::<f32, Dyn, Dyn, SquareRoot>(exam, Kf)
        });
        list.on::<Ud>("series/Kf", |exam| drivers::series::<f32, Dyn, Dyn, Ud>(exam, Kf));
    });
    runners.iter_mut().for_each(|runner| runner.precision = Precision::Single);
}

/// Every runner, in order of name.
pub fn runners() -> Vec<Runner> {
    let mut list = List::default();
    if cfg!(feature = "every-runner") {
        on_form::<Covariance>(&mut list);
        on_form::<Joseph>(&mut list);
        on_form::<SquareRoot>(&mut list);
        on_form::<Ud>(&mut list);
        on_form::<Information>(&mut list);
        changes::<Covariance>(&mut list);
        changes::<SquareRoot>(&mut list);
        changes::<Ud>(&mut list);
        changes::<Information>(&mut list);
        samples(&mut list);
        fitting(&mut list);
        single(&mut list);
    } else {
        list.on::<Covariance>("series/Kf", |exam| {
            drivers::series::<f64, Dyn, Dyn, Covariance>(exam, Kf)
        });
    }
    if cfg!(all(feature = "emulated", not(feature = "every-runner"))) {
        list.on::<SquareRoot>("series/Kf", |exam| {
            drivers::series::<f64, Dyn, Dyn, SquareRoot>(exam, Kf)
        });
    } else {
        fixed::<2, 1>(&mut list, small::<2, 1>);
        fixed::<4, 2>(&mut list, small::<4, 2>);
        fixed::<13, 7>(&mut list, |_| {});
    }
    fixed::<7, 5>(&mut list, |_| {});
    list.0.sort_by(|a, b| a.name.cmp(&b.name));
    list.0
}
