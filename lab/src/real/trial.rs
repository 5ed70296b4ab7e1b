//! One real run, from inside its namespaces.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;
use std::{env, process, thread};

use nix::mount::{MsFlags, mount};

use super::emulator::Emulator;
use super::process::POLL_INTERVAL;
use super::proxy::Proxy;
use super::topology::Topology;
use super::transfer::Transfer;
use super::{Request, Setup, body_size, media, servers};
use crate::Error;
use crate::ip::Family;
use crate::outcome::Run;
use crate::scenario::Scenario;

/// A mount point that every Linux system has, and that holds no program we run.
const SCRATCH: &str = "/dev/shm";

/// The child's side of a real run: takes a request on standard input and answers on standard output.
pub fn serve_trial() -> Result<(), Error> {
    if process::id() != 1 {
        return Err(Error::Run(
            "this command is the inside of a real run; use `sidekick-lab run --real`".into(),
        ));
    }
    let line = io::stdin().lines().next().and_then(Result::ok);
    let request = serde_json::from_str(&line.unwrap_or_default());
    let request = request.map_err(Error::during("read the request"))?;
    thread::spawn(|| {
        // Whether the pipe closes or breaks, the parent has gone.
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(1);
    });
    let answer = serde_json::to_string(&execute(request)).expect("an answer is plain data");
    writeln!(io::stdout(), "{answer}").map_err(Error::during("answer"))
}

fn execute(request: Request) -> Result<Option<Run>, Error> {
    let (tmpfs, no_options) = (Some("tmpfs"), None::<&str>);
    mount(tmpfs, SCRATCH, tmpfs, MsFlags::empty(), no_options)
        .map_err(Error::during("mount a tmpfs"))?;
    env::set_current_dir(SCRATCH).map_err(Error::during("enter the tmpfs"))?;
    match request {
        Request::Probe => Topology::build(Family::V4, 1).map(|_| None),
        Request::Run { scenario, setup } => run(&scenario.parse()?, &setup).map(Some),
    }
}

fn run(scenario: &Scenario, setup: &Setup) -> Result<Run, Error> {
    let hosts = scenario
        .media
        .map_or(scenario.flows().len(), |stream| stream.receivers());
    let topology = Topology::build(scenario.family, hosts)?;
    let mut emulator = Emulator::open(&topology.wire, scenario, setup.seed)?;
    let stop = AtomicBool::new(false);
    let mut run = thread::scope(|scope| {
        let carrier = scope.spawn(|| emulator.carry_until(&stop));
        let run = match &scenario.media {
            Some(stream) => media::run(scenario, stream, setup.seed, &topology, &setup.binaries),
            None => transfer_all(scenario, setup, &topology),
        };
        stop.store(true, Ordering::Relaxed);
        let carried = carrier.join().expect("the emulator does not panic");
        carried.map_err(Error::during("carry frames")).and(run)
    })?;
    emulator.record(&mut run);
    Ok(run)
}

fn transfer_all(scenario: &Scenario, setup: &Setup, topology: &Topology) -> Result<Run, Error> {
    servers::write_files(body_size(scenario))?;
    let mut plans = scenario.flows();
    plans[0].tcp = setup.tcp;
    let mut transfers = plans
        .into_iter()
        .enumerate()
        .map(|(index, plan)| Transfer::prepare(scenario, topology, &setup.binaries, index, plan))
        .collect::<Result<Vec<_>, _>>()?;
    let mut proxy = Proxy::new(scenario, &topology.gateway, &setup.binaries)?;

    let start = Instant::now();
    while transfers.iter().any(|transfer| transfer.result.is_none()) {
        proxy.advance(start.elapsed())?;
        for transfer in &mut transfers {
            transfer.advance(start.elapsed())?;
        }
        thread::sleep(POLL_INTERVAL);
    }
    let flows = transfers.into_iter().filter_map(|transfer| transfer.result);
    let mut run = Run::new(setup.seed, flows.collect());
    run.gateway = proxy.finish();
    Ok(run)
}
