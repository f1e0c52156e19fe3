"""How safe the data is, from where its shards really lie."""

from strew.jobs.status.hazards import hazards
from strew.jobs.status.report import Status
from strew.jobs.status.survey import can_serve, survey, survey_backends

__all__ = ["Status", "can_serve", "hazards", "survey", "survey_backends"]
