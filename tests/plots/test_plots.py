from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from bokeh.embed import file_html
from bokeh.models import Axis, HoverTool, Legend, Line, LogScale, Plot, Scatter
from bokeh.resources import INLINE

import saemkit as sk
from support.browser import opened

OTHERS = ["traces", "densities", "lines", "cumulative", "scatter", "band"]
OTHERS += ["bootstrap", "intervals", "performance", "errors", "forest", "profile", "influence"]
OTHERS += ["regimens", "attainment", "exposure_effects", "outcomes"]
PLOTS = [name for name in sk.plots.__all__ if name not in ("View", "save", "show", *OTHERS)]
HOSTILE = "</script><img src=x onerror=alert(1)> $$x$$ @y"


def panels(figure):
    return [plot for plot, *_ in figure.children[-1].children]


def drawn(plot, kind):
    return [r.data_source.data for r in plot.renderers if isinstance(r.glyph, kind)]


@pytest.fixture(scope="module")
def hostile(model, data):
    frame = data.table.rename(columns={"Concentration": HOSTILE})
    frame = frame.assign(
        group=np.where(frame["Id"] < 6, HOSTILE, "b"), Id=HOSTILE + frame["Id"].astype(str)
    )
    return sk.fit(model, sk.read_data(frame, dv=HOSTILE))


@pytest.mark.long
def test_every_plot_draws_offline_and_users_text_stays_text(hostile, tmp_path):
    figures = [getattr(sk.plots, name)(hostile) for name in PLOTS]
    figures += [sk.plots.vpc(hostile, strata="group", log_y=True, log_x=True, title=HOSTILE)]
    figures += [sk.plots.data(hostile, by="group", log_y=True)]
    draws = sk.posterior(hostile.model.with_covariate("V", "group"), hostile.data, draws=500)
    figures += [sk.plots.traces(draws), sk.plots.densities(draws)]
    table = pd.DataFrame({HOSTILE: [1.0, 2, 4], "b": [3, 1, 2]}).rename_axis(HOSTILE)
    figures += [sk.plots.lines(table), sk.plots.cumulative(table)]
    named = {HOSTILE: "V / CL", "b": "ka"}
    resampled = sk.bootstrap(hostile, n=39, workers=1)
    figures += [
        sk.plots.bootstrap(resampled, named),
        sk.plots.intervals({HOSTILE: resampled}, named),
    ]
    study = sk.study(
        hostile, hostile.data, {HOSTILE: hostile.model}, 5, quantities=named, workers=1
    )
    figures += [sk.plots.performance(study), sk.plots.errors(study, "se")]
    figures += [sk.plots.profile(sk.profile(hostile, "V", workers=1))]
    figures += [sk.plots.influence(sk.influence(hostile))]
    day = {"between": (0, 24)}
    doses = sk.compare_doses(
        hostile, {HOSTILE: {"Dose": 300}}, **day, target="cmax > 8", uncertainty=True
    )
    figures += [sk.plots.regimens(doses, log_y=True), sk.plots.attainment(doses, "group")]
    figures += [sk.plots.exposure_effects(sk.exposure_effects(draws, {"Dose": 300}, **day))]
    (path := tmp_path / "all.html").write_text(file_html(figures, INLINE), encoding="utf-8")
    with opened(path, figures=len(figures)) as page:
        assert page.locator("img").count() == 0


@pytest.mark.parametrize("name", PLOTS)
def test_every_panel_has_hover_and_a_label(fit, name):
    for plot in panels(getattr(sk.plots, name)(fit)):
        assert plot.select(type=HoverTool)
        assert plot.title.text.text or plot.yaxis[0].axis_label.text


def test_individual_fits_show_the_chosen_subjects_with_smooth_curves(fit):
    (plot,) = panels(sk.plots.individual_fits(fit, subjects=["3"], log_y=True))
    rows, (ka, volume, clearance) = fit.data.table.query("Id == 3"), fit.individual.loc[3][:3]
    assert drawn(plot, Scatter)[0]["dv"].tolist() == rows["Concentration"].tolist()
    t, y = (drawn(plot, Line)[0][axis][20:] for axis in "xy")
    decay = np.exp(-clearance / volume * t) - np.exp(-ka * t)
    assert y == pytest.approx(rows["Dose"].iloc[0] * ka / (volume * ka - clearance) * decay)
    assert len(t) > 100
    assert isinstance(plot.y_scale, LogScale)
    assert plot.yaxis[0].axis_label.text == "Concentration (mg/L)"


def test_a_large_study_shows_its_first_subjects_and_says_so(fit):
    large = sk.evaluate(fit, sk.simulate(fit, replicates=5))
    shown = panels(sk.plots.individual_fits(large))
    assert len(shown) == 12
    assert "1 of 60" in shown[0].title.text.text


def test_points_hidden_by_a_log_axis_are_counted(data):
    frame = data.table
    frame.loc[:2, "Concentration"] = 0
    (plot,) = panels(sk.plots.data(sk.read_data(frame), log_y=True))
    assert "3 at or below 0 not shown" in plot.title.text.text


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("data", {"logy": True}, "Did you mean 'log_y'"),
        ("vpc", {"stratum": "Weight"}, "Did you mean 'strata'"),
        ("individual_fits", {"subjects": [99]}, "no subject 99"),
        ("residual_scatter", {"kinds": ["wres"]}, "must be one of"),
    ],
)
def test_a_bad_option_is_named(fit, name, options, message):
    with pytest.raises(sk.SaemkitError, match=message):
        getattr(sk.plots, name)(fit, **options)


@pytest.mark.long
def test_a_figure_saves_in_three_formats(fit, tmp_path):
    figure = sk.plots.observed_vs_predicted(fit)
    for ending in "svg", "png", "html":
        sk.plots.save(figure, tmp_path / f"figure.{ending}")
    svg = ElementTree.parse(tmp_path / "figure.svg").getroot()
    assert "Observed Concentration (mg/L)" in set(svg.itertext())
    assert len(svg.findall(".//{*}path")) > 240
    assert not svg.findall(".//{*}image")
    png = (tmp_path / "figure.png").read_bytes()
    assert png.startswith(b"\x89PNG")
    assert int.from_bytes(png[16:20]) == 3 * 920
    with opened(tmp_path / "figure.html", figures=1):
        assert {plot.output_backend for plot in figure.select({"type": Plot})} == {"canvas"}


@pytest.mark.parametrize("name", ["observed_vs_predicted", "residual_scatter", "correlations"])
def test_points_take_the_colour_that_the_legend_gives_their_covariate(hostile, name):
    figure = getattr(sk.plots, name)(hostile, by="group")
    legend = {
        item.label.value.strip(): item.renderers[0].glyph
        for item in figure.select_one({"type": Legend}).items
    }
    (points,) = drawn(panels(figure)[0], Scatter)
    groups = hostile.data.table.groupby("Id")["group"].first()[points["id"]]
    assert points["colour"] == [legend[f"group {x}"].fill_color for x in groups]
    assert len(set(points["colour"])) == 2


@pytest.mark.parametrize("name", ["observed_vs_predicted", "residual_scatter", "npde"])
def test_strata_part_the_subjects_under_their_own_titles(hostile, name):
    strips, grids = (
        getattr(sk.plots, name)(hostile, strata="group").children[k::2] for k in (0, 1)
    )
    table = hostile.data.table
    assert len(strips) == 2
    for strip, grid in zip(strips, grids, strict=True):
        expected = table["Id"][table["group"] == strip.title.text.text.removeprefix("group ")]
        assert sorted(drawn(grid.children[0][0], Scatter)[0]["id"]) == sorted(expected)


def test_each_outputs_label_and_unit_reach_its_axes_and_survive_saving(tmp_path):
    t = np.tile([1.0, 2, 3], 8)
    frame = pd.DataFrame({"ID": np.repeat(range(4), 6), "TIME": t, "DVID": [1, 1, 1, 2, 2, 2] * 4})
    frame["DV"] = t * np.exp(0.2 * frame["ID"] + np.random.default_rng(1).normal(0, 0.1, 24))
    data = sk.read_data(
        frame,
        units={"time": "h", "dvid=1": "mg/L", "DVID=2": "%"},
        labels={"TIME": "Since the start", "DVID=2": "Activity"},
    )
    model = sk.Model('y["cp"] = a * t\ny["effect"] = a * t', {"a": sk.LogNormal(1)})
    sk.fit(model, data).save(tmp_path / "fit")
    fit = sk.load(tmp_path / "fit")
    assert fit.data == data != sk.read_data(frame, units=data.units)
    for name, expected in {
        "individual_fits": {"Since the start (h)", "cp (mg/L)", "Activity (%)"},
        "vpc": {"Since the start (h)", "cp (mg/L)", "Activity (%)"},
        "observed_vs_predicted": {"Predicted cp (mg/L)", "Observed Activity (%)"},
        "residual_scatter": {"Since the start (h)", "Individual prediction (%)"},
    }.items():
        axes = getattr(sk.plots, name)(fit).select({"type": Axis})
        assert expected <= {x.axis_label.text for x in axes if x.axis_label}
    logged = sk.read_data(frame, labels=data.labels, transform="log")
    assert logged.labels == {"TIME": "Since the start", "DVID=2": "log(Activity)"}
