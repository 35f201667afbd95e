"""This layer's lines in the tables of `_formats.py`. The names on the left never change."""

PRIVATE = {
    "Box": "_policy.box.Box",
    "Elasticities": "_policy.elasticities.Elasticities",
    "Errors": "_policy.fitting.errors.Errors",
    "Following": "_policy.plans.following.Following",
    "Free": "_policy.box.Free",
    "Observations": "_policy.fitting.observations.Observations",
    "Paths": "_policy.fitting.paths.Paths",
    "Prior": "_policy.fitting.priors.Prior",
    "Priors": "_policy.fitting.priors.Priors",
    "Run": "_policy.fitting.newton.Run",
    "Sigmas": "_policy.fitting.sigmas.Sigmas",
    "Spread": "_policy.fitting.spread.Spread",
    "StateSpace": "_policy.fitting.state_space.problem.Problem",
    "Tables": "_policy.plans.following.Tables",
    "load_ensemble": "_policy.ensembles.result._loaded",
    "load_plan": "_policy.plans.plan._loaded",
    "load_profile": "_policy.fitting.profile._loaded",
    "load_rule": "_policy.rules.rule._loaded",
    "load_state_space": "_policy.fitting.state_space.profile._loaded",
    "planned": "_policy.plans.best.planned",
    "unchanged": "_policy.rules.rule._unchanged",
}

MOVED_SINCE_VERSION_1: dict[str, str] = {}
