import apache_beam as beam
from apache_beam.testing.util import assert_that, equal_to

from heliobeam.pipelines.runners.runner import run_pipeline
from heliobeam.schemas.elements import Ending
from heliobeam.transforms.progress import GatherProgress

COMMIT, PREVIEW = int(Ending.COMMIT), int(Ending.PREVIEW)


class Deaf:
    def written(self, start, end, ending):
        pass


def check(reports, expected):
    def build(pipeline):
        reached = pipeline | beam.Create(reports, reshuffle=False) | GatherProgress(2, 10, Deaf())
        assert_that(reached, equal_to(expected))

    run_pipeline(build)


def test_a_repeated_preview_does_not_stand_in_for_the_next_image():
    first, second = ([(tile, 11, PREVIEW, newest) for tile in (0, 1)] for newest in (36100, 36400))
    check([first[0], first[0], first[1], second[1]], [(10, 11, 36100)])
    check([first[0], first[0], first[1], second[1], second[0]], [(10, 11, 36100), (10, 11, 36400)])


def test_repeated_commits_and_previews_of_closed_hours_are_no_news():
    commits, previews = ([(tile, 11, ending, 36100) for tile in (0, 1)] for ending in (COMMIT, PREVIEW))
    check([previews[0], *commits, *commits, previews[1], *previews], [(11, 11, 0)])
