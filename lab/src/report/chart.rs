//! Line charts as SVG, in colours that show on both light and dark backgrounds.

use html_escape::encode_text;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::Error;
use crate::variant::{Strawman, Variant};

/// In pixels, as are the other lengths here.
const WIDTH: u32 = 600;
const HEIGHT: u32 = 340;
/// Plotters rounds to whole units, so it draws this much larger to keep slopes smooth.
const ZOOM: u32 = 4;
const LEGEND_ROW: u32 = 20;
/// A generous width for a letter of the legend. No font is at hand to measure.
const LETTER: u32 = 7;
/// About equally far from white and from black.
const INK: RGBColor = RGBColor(0x73, 0x7c, 0x88);
/// With more points than this, dots would hide the line.
const MAX_DOTS: usize = 12;

/// Both axes start at zero.
pub(super) struct Chart {
    pub(super) title: &'static str,
    pub(super) x: Axis,
    pub(super) y: Axis,
    pub(super) lines: Vec<Line>,
}

pub(super) enum Axis {
    /// Numbers, and what they measure.
    Scale(&'static str),
    /// Shares of a whole in hundredths, and of what.
    Percent(&'static str),
    /// What the steps are, and a name for each of 0, 1, 2 and so on.
    Steps(&'static str, &'static [&'static str]),
}

pub(super) struct Line {
    pub(super) variant: Variant,
    pub(super) points: Vec<(f64, f64)>,
}

type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

impl Chart {
    /// Fit both for a file of its own and for a page.
    pub(super) fn to_svg(&self) -> Result<String, Error> {
        let (width, height) = (WIDTH * ZOOM, HEIGHT * ZOOM);
        let mut drawing = String::new();
        self.draw(SVGBackend::with_string(&mut drawing, (width, height)).into_drawing_area())
            .map_err(Error::during("draw a chart"))?;
        let (title, dashed) = (encode_text(self.title), css_colour(Variant::Lossless));
        Ok(format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" width=\"{WIDTH}\" \
             height=\"{HEIGHT}\" viewBox=\"0 0 {width} {height}\" stroke-linejoin=\"round\">\n\
             <title>{title}</title>\n\
             <style>polyline[stroke=\"{dashed}\"] {{ stroke-dasharray: 24 16 }}</style>\n\
             {drawing}</svg>\n"
        ))
    }

    fn draw(&self, canvas: Canvas<'_>) -> Drawn {
        let legend_height = self.draw_legend(&canvas)?;
        let points = || self.lines.iter().flat_map(Line::finite_points);
        let right = self.x.end(points().map(|(x, _)| x), 1.0);
        let top = self.y.end(points().map(|(_, y)| y), 1.08);
        let mut plot = ChartBuilder::on(&canvas)
            .margin_top((legend_height + 12) * ZOOM)
            .margin_right(20 * ZOOM)
            .x_label_area_size(44 * ZOOM)
            .y_label_area_size(60 * ZOOM)
            .build_cartesian_2d(0.0..right, 0.0..top)?;
        plot.configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(INK.mix(0.25).stroke_width(ZOOM))
            .axis_style(TRANSPARENT)
            .set_all_tick_mark_size(4 * ZOOM)
            .label_style(lettering())
            .x_labels(self.x.max_labels())
            .y_labels(self.y.max_labels())
            .x_label_formatter(&|x| self.x.label(*x))
            .y_label_formatter(&|y| self.y.label(*y))
            .x_desc(self.x.name())
            .y_desc(self.y.name())
            .draw()?;
        // The first line is drawn last, so that nothing covers it.
        for line in self.lines.iter().rev() {
            let pen = pen(line.variant);
            plot.draw_series(LineSeries::new(line.finite_points(), pen))?;
            if line.points.len() <= MAX_DOTS && line.variant != Variant::Lossless {
                let dot = |point| Circle::new(point, 3 * ZOOM, pen.filled());
                plot.draw_series(line.finite_points().map(dot))?;
            }
        }
        canvas.present()
    }

    /// Sets the names in rows above the plot, where they hide no line, and returns their height.
    fn draw_legend(
        &self,
        canvas: &Canvas<'_>,
    ) -> Result<u32, DrawingAreaErrorKind<std::io::Error>> {
        let at = |x: u32, y: u32| ((x * ZOOM) as i32, (y * ZOOM) as i32);
        let style = lettering().pos(Pos::new(HPos::Left, VPos::Center));
        let (mut x, mut y) = (0, LEGEND_ROW / 2);
        for line in &self.lines {
            let name = line.variant.to_string();
            let width = 32 + LETTER * name.len() as u32;
            if x + width > WIDTH {
                (x, y) = (0, y + LEGEND_ROW);
            }
            let stroke = [at(x, y), at(x + 16, y)];
            canvas.draw(&PathElement::new(stroke, pen(line.variant)))?;
            canvas.draw_text(&name, &style, at(x + 21, y))?;
            x += width;
        }
        Ok(y + LEGEND_ROW / 2)
    }
}

/// A variant has one colour in every chart.
pub(super) fn css_colour(variant: Variant) -> String {
    let RGBColor(red, green, blue) = colour(variant);
    format!("#{red:02X}{green:02X}{blue:02X}")
}

impl Axis {
    fn name(&self) -> &'static str {
        let (Self::Scale(name) | Self::Percent(name) | Self::Steps(name, _)) = self;
        name
    }

    /// Never zero, since an axis needs a length even when nothing moved.
    fn end(&self, values: impl Iterator<Item = f64>, headroom: f64) -> f64 {
        let greatest = values.fold(0.0, f64::max);
        match self {
            _ if greatest == 0.0 => 1.0,
            Self::Percent(_) => greatest,
            _ => greatest * headroom,
        }
    }

    fn max_labels(&self) -> usize {
        match self {
            Self::Steps(_, names) => names.len(),
            _ => 8,
        }
    }

    fn label(&self, value: f64) -> String {
        // Rounded so that 0.3 does not show as 0.30000000000000004.
        let value = (value * 1e6).round() / 1e6;
        match self {
            Self::Scale(_) => value.to_string(),
            Self::Percent(_) => format!("{value}%"),
            Self::Steps(_, names) => names.get(value as usize).unwrap_or(&"").to_string(),
        }
    }
}

impl Line {
    fn finite_points(&self) -> impl Iterator<Item = (f64, f64)> {
        let points = self.points.iter().copied();
        points.filter(|(x, y)| x.is_finite() && y.is_finite())
    }
}

fn lettering() -> TextStyle<'static> {
    ("sans-serif", 16 * ZOOM).into_font().color(&INK)
}

fn pen(variant: Variant) -> ShapeStyle {
    let width = match variant {
        Variant::Assisted => ZOOM * 11 / 4,
        _ => ZOOM * 6 / 4,
    };
    colour(variant).stroke_width(width)
}

fn colour(variant: Variant) -> RGBColor {
    match variant {
        Variant::Assisted => RGBColor(0x1f, 0x7a, 0xec),
        Variant::Unassisted => RGBColor(0xe0, 0x48, 0x48),
        Variant::Lossless => RGBColor(0x8b, 0x94, 0x9e),
        Variant::StockCubic => RGBColor(0xd9, 0x8a, 0x00),
        Variant::StockBbr => RGBColor(0xc0, 0x62, 0xc4),
        Variant::Bbr => RGBColor(0x7a, 0x5c, 0xe0),
        Variant::TcpCubic => RGBColor(0xb0, 0xa0, 0x60),
        Variant::TcpBbr => RGBColor(0x3f, 0x8f, 0x3f),
        Variant::Split => RGBColor(0x14, 0xa3, 0x7f),
        Variant::NoProxy => RGBColor(0xa0, 0x70, 0x50),
        Variant::Echo(Strawman::Single) => RGBColor(0x2a, 0xb0, 0xd0),
        Variant::Echo(Strawman::Window) => RGBColor(0x8a, 0xa0, 0x20),
        Variant::Echo(Strawman::Tcp) => RGBColor(0xe8, 0x70, 0x98),
    }
}
