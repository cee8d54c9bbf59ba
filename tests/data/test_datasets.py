import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pooch
import pytest

from jaxfts import datasets, read_counts

CONTENT = b"TX,1950,7776000\n"


@pytest.fixture
def remote(tmp_path, monkeypatch):
    """A file on a loopback server, an empty cache, and the list of requests."""
    (tmp_path / "served.csv").write_bytes(CONTENT)
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    monkeypatch.delenv("JAXFTS_DATA_DIR", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        yield datasets._Remote("served.csv", url, hashlib.sha256(CONTENT).hexdigest()), requests
        server.shutdown()


def test_a_download_is_cached(remote):
    file, requests = remote
    assert datasets._fetch(file).read_bytes() == datasets._fetch(file).read_bytes() == CONTENT
    assert requests == ["/served.csv"]


def test_a_download_with_the_wrong_hash_is_refused_and_not_kept(remote, tmp_path):
    with pytest.raises(ValueError, match="SHA256"):
        datasets._fetch(remote[0]._replace(sha256="0" * 64))
    assert not list((tmp_path / "cache").iterdir())


def test_a_failed_download_names_the_way_round(remote):
    with pytest.raises(OSError, match="JAXFTS_DATA_DIR"):
        datasets._fetch(remote[0]._replace(name="gone.csv"))


def test_the_data_folder_is_used_first_and_checked(remote, tmp_path, monkeypatch):
    file, requests = remote
    monkeypatch.setenv("JAXFTS_DATA_DIR", str(tmp_path))
    assert datasets._fetch(file) == tmp_path / "served.csv"
    (tmp_path / "served.csv").write_bytes(CONTENT[:-3])
    with pytest.raises(ValueError, match="not the expected file"):
        datasets._fetch(file)
    assert requests == []


def test_london():
    london = datasets.london_measles()
    observed = np.isfinite(london.values)
    assert london.values.shape == (22, 53)
    assert (observed.sum(), observed[-1].sum()) == (1108, 13)
    assert london.seasons[observed[:, -1]].tolist() == [1948, 1954, 1960]
    assert (str(london.dates[-1, 12]), london.values[-1, 12]) == ("1965-03-26", 1089)
    assert (london.exposure[-1] == 3184600).all()


def test_texas(tycho_dir):
    texas = datasets.texas_measles()
    assert (texas.values.shape, texas.seasons[0]) == ((74, 52), 1928)
    assert (np.isfinite(texas.values).sum(), np.nansum(texas.values)) == (2802, 1202265)


@pytest.mark.parametrize("disease", ["measles", "polio"])
def test_the_reader_and_the_data_set_agree_on_tychos_files(tycho_dir, disease, caplog):
    (cases,) = tycho_dir.glob(f"{disease.upper()}*.csv")
    (population,) = tycho_dir.glob("historical_state_population*.csv")
    expected = datasets.tycho(disease)
    curves = read_counts(cases, all_places=True, exposure=population)
    curves = curves.since(1928).select(expected.places)
    for key in ("values", "exposure", "dates"):
        np.testing.assert_equal(getattr(curves, key)[..., :52], getattr(expected, key))
    assert "Left out 'NEW YORK CITY': no exposure" in caplog.text


def test_californias_polio_season_can_start_in_spring(tycho_dir):
    (cases,) = tycho_dir.glob("POLIO*.csv")
    curves = read_counts(cases, count="california", season_start="april").since(1940).until(1955)
    assert {date.month for date in curves.dates[:, 0].tolist()} == {4}
    assert 15 < np.median(np.nanargmax(curves.values, axis=1)) < 35
