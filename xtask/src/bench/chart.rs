//! The README's chart: stock's and rowcast's q-errors as bars on a logarithmic axis.

use svg::Document;
use svg::node::element::{Rectangle, Text};

use super::report::figure;

const WIDTH: f64 = 720.0;
const AXIS_START: f64 = 150.0;
const AXIS_LENGTH: f64 = 510.0;
const TOP: f64 = 60.0;
const ROW_HEIGHT: f64 = 36.0;
const BAR_HEIGHT: f64 = 13.0;
const SERIES: [(&str, &str); 2] = [("stock Postgres", "#9aa5b1"), ("rowcast", "#1769aa")];

pub struct Bars<'a> {
    pub label: &'a str,
    /// Stock's, then rowcast's.
    pub q_errors: [f64; 2],
}

pub fn draw(rows: &[Bars]) -> String {
    let decades = rows.iter().flat_map(|row| row.q_errors).fold(10.0, f64::max).log10().ceil();
    let length_of = |q_error: f64| (AXIS_LENGTH * q_error.log10() / decades).round();
    let bottom = TOP + ROW_HEIGHT * rows.len() as f64;
    let height = bottom + 28.0;

    let title = "How far off is the row estimate? q-error at the 95th percentile; 1 is exact";
    let mut document = Document::new()
        .set("viewBox", (0.0, 0.0, WIDTH, height))
        .set("width", WIDTH)
        .set("font-family", "sans-serif")
        .set("font-size", 12)
        // An opaque background keeps the text readable on a dark page.
        .add(rectangle(0.0, 0.0, WIDTH, height, "white"))
        .add(text(title, AXIS_START, 20.0, "start").set("font-weight", "bold"));
    for (x, (name, colour)) in [AXIS_START, AXIS_START + 130.0].into_iter().zip(SERIES) {
        document = document.add(rectangle(x, 33.0, 11.0, 11.0, colour)).add(text(name, x + 16.0, 43.0, "start"));
    }
    for tick in (0..=decades as i32).map(|power| 10f64.powi(power)) {
        let x = AXIS_START + length_of(tick);
        document = document.add(rectangle(x, TOP - 5.0, 1.0, bottom - TOP + 5.0, "#e4e7eb")).add(text(
            &tick.to_string(),
            x,
            bottom + 16.0,
            "middle",
        ));
    }
    for (index, row) in rows.iter().enumerate() {
        let top = TOP + ROW_HEIGHT * index as f64;
        document = document.add(text(row.label, AXIS_START - 8.0, top + BAR_HEIGHT + 4.0, "end"));
        for ((y, q_error), (_, colour)) in [top, top + BAR_HEIGHT].into_iter().zip(row.q_errors).zip(SERIES) {
            let length = length_of(q_error).max(2.0);
            document = document.add(rectangle(AXIS_START, y, length, BAR_HEIGHT - 1.0, colour)).add(text(
                &figure(q_error),
                AXIS_START + length + 4.0,
                y + 10.0,
                "start",
            ));
        }
    }
    format!("{document}\n")
}

fn rectangle(x: f64, y: f64, width: f64, height: f64, colour: &str) -> Rectangle {
    Rectangle::new().set("x", x).set("y", y).set("width", width).set("height", height).set("fill", colour)
}

fn text(content: &str, x: f64, y: f64, anchor: &str) -> Text {
    Text::new(content).set("x", x).set("y", y).set("text-anchor", anchor).set("fill", "#1f2933")
}
