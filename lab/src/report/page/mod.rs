//! The report as one HTML page, which runs no script and loads nothing.

mod bars;
mod figures;
mod timeline;

use html_escape::encode_text;

use self::figures::Figure;
use super::{Report, Runner};
use crate::Error;
use crate::sim::Simulator;

const STYLE: &str = include_str!("style.css");
/// With this, the browser also refuses to run scripts or load anything.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
const NOT_SIMULATED: &str = "<p>The simulator cannot run this scenario, so the charts against \
                             loss and over time are left out.</p>";

impl Report {
    /// A self-contained page of charts. Those against loss and over time take further runs, which
    /// are simulated whatever ran the report.
    pub fn to_html(&self, simulator: Simulator) -> Result<String, Error> {
        let mut figures = figures::measured(self);
        let mut left_out = "";
        match figures::simulated(self, simulator) {
            Ok(more) => figures.extend(more),
            Err(Error::Scenario(_)) if self.runner == Runner::Real => left_out = NOT_SIMULATED,
            Err(error) => return Err(error),
        }
        let figures: String = figures.iter().map(figure).collect::<Result<_, _>>()?;
        let (header, result, appendix) = (self.header(), self.result(), self.appendix()?);
        let (name, version) = (encode_text(&self.name), env!("CARGO_PKG_VERSION"));
        Ok(format!(
            r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name} · Sidekick lab</title>
<style>
{STYLE}</style>
</head>
<body>
{header}
<main>
{result}
{figures}</main>
{left_out}
{appendix}
<footer>Where lines coincide, the one named first is on top. Made by sidekick-lab {version}.</footer>
</body>
</html>
"#
        ))
    }

    fn header(&self) -> String {
        let name = encode_text(&self.name);
        let description = encode_text(&self.scenario.description);
        let conditions = self.conditions();
        let conditions = encode_text(&conditions);
        format!(
            "<header>\n<h1>{name}</h1>\n<p>{description}</p>\n<pre>{conditions}</pre>\n</header>"
        )
    }

    fn result(&self) -> String {
        let notes = self.notes().join(" ");
        card(bars::title(self), self.runner, &bars::table(self), &notes)
    }

    fn appendix(&self) -> Result<String, Error> {
        let scenario =
            toml::to_string(&self.scenario).map_err(Error::during("show the scenario"))?;
        let section = |title, text: &str| {
            let text = encode_text(text);
            format!("<details><summary>{title}</summary><pre>{text}</pre></details>\n")
        };
        Ok(section("All figures", &self.to_string())
            + &section("The scenario as it ran", &scenario))
    }
}

fn figure(figure: &Figure) -> Result<String, Error> {
    let svg = figure.chart.to_svg()?;
    Ok(card(
        figure.chart.title,
        figure.runner,
        &svg,
        &figure.caption,
    ))
}

/// Only `body` is markup.
fn card(title: &str, runner: Runner, body: &str, caption: &str) -> String {
    let (title, caption) = (encode_text(title), encode_text(caption));
    let source = match runner {
        Runner::Simulator => "<span>simulated</span>",
        Runner::Real => "<span class=\"real\">real sockets</span>",
    };
    format!(
        "<figure>\n<h2>{title} {source}</h2>\n{body}\n<figcaption>{caption}</figcaption>\n</figure>\n"
    )
}
