//! The program of `docs/tutorial.md`: the level of the Nile, from its yearly flows.

use kalmanac::fit::{Family, Likelihood, MaximumLikelihood, Parameter};
use kalmanac::prelude::*;
use kalmanac_examples::data;
use kalmanac_examples::plot::{Ink, Panel, save};

fn main() -> anyhow::Result<()> {
    let read = data::nile().into_iter().filter_map(|(year, flow)| Some((year, flow?)));
    let (years, flows): (Vec<f64>, Vec<f64>) = read.unzip();

    let motion = Motion::linear(matrix![1.0], Noise::from_std_devs([5.0])?)?;
    let gauge = Sensor::linear(matrix![1.0], Noise::from_std_devs([50.0])?)?;
    let prior = Gaussian::new(vector![1000.0], matrix![500.0 * 500.0])?;

    let (mut belief, mut guessed) = (prior.clone(), Vec::new());
    let mut tuning = Tuning::new();
    for flow in &flows {
        Kf.predict(&mut belief, &motion)?;
        let innovation = Kf.update(&mut belief, &gauge, flow)?;
        tuning.add_innovation(&innovation)?;
        guessed.push(belief.clone());
    }
    println!("In 1871: {:.0}. In 1970: {belief:.0}.", guessed[0]);
    println!("{}", tuning.report());

    let guesses = [Parameter::positive("Q", 25.0), Parameter::positive("R", 2500.0)];
    let fit = MaximumLikelihood::new(guesses).fit(&River, [&flows])?;
    println!("{fit}");

    let (motion, gauge) = models(fit.values())?;
    let run = filter_series(&Kf, prior, flows.iter().map(|flow| (&motion, &gauge, flow)))?;
    let smoothed = run.trajectory().smooth()?;
    println!("In 1899: filtered {:.0}, smoothed {:.0}.", run.trajectory()[29], smoothed[29]);

    swap_the_filter(flows[0])?;

    let panel = |title: &str, beliefs: &[Gaussian<f64, U1>]| {
        let levels = years.iter().zip(beliefs).map(|(&x, it)| (x, it.mean()[0], it.std_devs()[0]));
        let readings = years.iter().copied().zip(flows.iter().copied());
        let panel = Panel::new(title, "year", "flow, 100 million m³").dots(
            "readings",
            Ink::Black,
            readings,
        );
        panel.estimate("level", Ink::Blue, levels)
    };
    save("tutorial-guessed", &[panel("Filtered, with guessed noise", &guessed)])?;
    let filtered = panel("Filtered, with fitted noise", &run.trajectory()[1..]);
    save("tutorial-fitted", &[filtered, panel("Smoothed", &smoothed[1..])])
}

fn models<T: Float>(p: &[T]) -> Result<(LinearMotion<T, U1>, LinearSensor<T, U1, U1>), Error> {
    let motion = Motion::linear(matrix![T::of(1.0)], Noise::from_variances([p[0]])?)?;
    let gauge = Sensor::linear(matrix![T::of(1.0)], Noise::from_variances([p[1]])?)?;
    Ok((motion, gauge))
}

struct River;

impl Family for River {
    type Series = Vec<f64>;

    fn likelihood<T: Float>(&self, p: &[T], flows: &Vec<f64>) -> Result<Likelihood<T>, Error> {
        let (motion, gauge) = models(p)?;
        let prior = Gaussian::new(vector![T::of(1000.0)], matrix![T::of(500.0 * 500.0)])?;
        Likelihood::new(&Kf, prior, flows.iter().map(|flow| (&motion, &gauge, flow)))
    }
}

struct Exponential;

impl Differentiable for Exponential {
    type Input = U1;
    type Output = U1;

    fn eval<S: Real>(&self, log_level: &Vector1<S>) -> Vector1<S> {
        vector![log_level[0].exp()]
    }
}

fn swap_the_filter(flow: f64) -> Result<(), Error> {
    let gauge = Sensor::new(Exponential, Noise::from_std_devs([123.0])?);
    let prior = Gaussian::new(vector![1000_f64.ln()], matrix![0.5 * 0.5])?;

    println!("Ekf expects {:.0}", Ekf.expect(&prior, &gauge)?.reading()?);
    println!("Ukf expects {:.0}", Ukf::default().expect(&prior, &gauge)?.reading()?);
    println!(
        "GaussHermite expects {:.0}",
        GaussHermite::new(9)?.expect(&prior, &gauge)?.reading()?
    );

    let mut belief = prior;
    Ukf::default().update(&mut belief, &gauge, &flow)?;
    println!("The logarithm of the level in 1871: {belief:.2}");
    Ok(())
}
