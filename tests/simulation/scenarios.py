"""Directed cases. Each is a fault that the gateway once had, found in the field or by a random seed."""

from feedercast_sim.simulation.plant import TYPICAL
from tests.simulation.case import DAY_S, HOUR_S, MIDNIGHT_S, Case, Fault, Site, Ways

UNBALANCED = TYPICAL._replace(phase_shares=(0.5, 0.3, 0.2))


def at(hour, minute=0, second=0):
    return HOUR_S * hour + 60 * minute + second


def evening(site, *faults, hours=3, **options):
    return Case(site, faults, start_hour=16, hours=hours, **options)


def night(site, *faults, hours=3.5, soc=0.1, **options):
    return Case(site, faults, hours=hours, soc=soc, **options)


def charging(site, *faults, hours=1):
    """An empty battery, in the last hour of cheap energy."""
    return Case(site, faults, start_hour=15, hours=hours, soc=0.1)


SCENARIOS = {
    "meter_two_minutes_late": night(Site(meter_late_s=120)),
    "meter_twenty_minutes_late": night(Site(meter_late_s=1200, grace_s=900)),
    "battery_two_minutes_late": night(Site(battery_late_s=120)),
    "battery_reports_off_the_boundary_and_ignores_commands": evening(
        Site(report_phase_s=420, objective="cost", control="setpoint"),
        Fault("battery_ignoring", at(16), DAY_S),
        hours=5,
        soc=0.9,
    ),
    "battery_reports_off_the_boundary_and_the_config_is_edited": evening(
        Site(report_phase_s=420, rating_kw=500),
        Fault("load_step", at(19), 3 * HOUR_S, 295),
        Fault("load_step", at(19), 1800, 340),
        Fault("edit", at(20, 45), 2, {"rating_kw": 490}),
        hours=6,
        soc=0.9,
    ),
    "pause_during_the_grace_after_an_edit": evening(
        Site(fast_s=10, grace_s=600, control="setpoint", objective="cost"),
        Fault("battery_lost", at(17, 58), 120 + 5),
        Fault("meter_lost", at(17, 59), 90),
        Fault("edit", at(18, 0, 35), 2, {"rating_kw": 325}),
        Fault("pause", at(18, 1), 900, Ways("cli")),
        hours=2.5,
        soc=0.9,
    ),
    "queued_resume_older_than_a_pause": evening(
        Site(),
        Fault("kill", at(16, 40), 1.5 * HOUR_S),
        Fault("resume", at(16, 50), value="mqtt"),
        Fault("pause", at(17, 50), HOUR_S, Ways("cli")),
    ),
    "pause_across_a_rebuild": evening(
        Site(),
        Fault("kill", at(17, 10), 60),
        Fault("import", at(17, 10, 10)),
        Fault("pause", at(17, 10, 20), 900, Ways("cli")),
        hours=2,
    ),
    "resume_within_a_half_hour": evening(
        Site(), Fault("pause", at(16, 35), 300, Ways("mqtt", "mqtt")), hours=1
    ),
    "first_start_into_an_overload": evening(
        Site(fast_s=10), Fault("load_step", at(16), HOUR_S, 400), hours=0.25
    ),
    "rating_edited_with_a_long_history": evening(
        Site(learning_s=3), Fault("edit", at(16, 59, 58), 2, {"rating_kw": 325}), hours=1.5
    ),
    "import_spans_a_boundary": evening(Site(learning_s=6), Fault("import", at(17, 59, 50))),
    "full_disk_spans_a_boundary": evening(
        Site(), Fault("disk_full", at(17, 59), 300), Fault("import", at(17, 58, 59)), hours=2.5
    ),
    "pause_while_the_disk_is_full": evening(
        Site(),
        Fault("disk_full", at(16, 59), 900),
        Fault("pause", at(17, 0, 20), 1200, Ways("mqtt")),
        hours=1.5,
    ),
    "clock_a_year_fast_with_unstamped_meters": evening(
        Site(fast_s=10), Fault("clock_jump", at(16, 20), 2700, 365 * DAY_S), hours=4.5
    ),
    **{
        f"overload_with_the_clock_{name}": evening(
            Site(fast_s=10),
            Fault("clock_jump", at(16, 2), 600, error_s),
            Fault("load_step", at(16, 4), 300, 380),
            hours=0.25,
        )
        for name, error_s in [("an_hour_slow", -HOUR_S), ("in_1970", -MIDNIGHT_S)]
    },
    "several_assets_through_a_lost_link_a_pause_of_one_and_a_kill": evening(
        Site(has_small_assets=True),
        Fault("link_down", at(16, 29), 120),
        Fault("pause_asset", at(16, 33), value="charger"),
        Fault("kill", at(16, 34), 20),
        Fault("pause", at(16, 45), 120, Ways("mqtt")),
        hours=1.1,
    ),
    "lasting_overload_upstream": evening(
        Site(fast_s=10, has_upstream=True, reserve_soc=0.9),
        Fault("load_step", at(16, 10), HOUR_S, 370),
        hours=0.5,
        soc=0.3,
    ),
    "upgrade_of_a_site_whose_battery_always_reports_late": evening(
        Site(report_phase_s=420, battery_late_s=1200), Fault("upgrade", at(19, 42), 5), hours=4
    ),
    "one_of_two_batteries_is_weak_and_recovers": night(
        Site(has_small_assets=True, control="setpoint"),
        Fault("battery_weak", at(0), 2 * HOUR_S, 0.05),
        hours=5.2,
    ),
    "clock_steps_back_to_an_unsure_time_and_returns": evening(
        Site(meter_late_s=1200, grace_s=10),
        Fault("kill", at(16, 5), 1500),
        Fault("clock_jump", at(17, 0, 18), 16, -600),
        hours=1.25,
    ),
    "manual_charge_into_an_overload": evening(
        Site(),
        Fault("manual_setpoint", at(16, 10), 900, 40),
        Fault("load_step", at(16, 15), 600, 320),
        hours=1,
    ),
    "load_step_during_a_long_grace": charging(
        Site(control="setpoint", objective="cost", grace_s=360),
        Fault("meter_late", at(15, 10), HOUR_S, 340),
        Fault("load_step", at(15, 30), 1800, 309),
    ),
    "estimate_then_correction": evening(Site(), Fault("meter_corrected", at(16, 20), 1800, 0.4), hours=4),
    "meter_sign_turns": evening(
        Site(control="setpoint"), Fault("meter_turned", at(16, 40), DAY_S), hours=5, soc=0.1
    ),
    "inverter_does_the_opposite": evening(
        Site(control="setpoint", objective="cost"), Fault("battery_opposite", at(16), DAY_S), hours=5, soc=0.5
    ),
    **{
        f"inverter_does_the_opposite_with_the_{kind}": evening(
            Site(),
            Fault("load_step", at(16, 30), 4 * HOUR_S, 350),
            Fault(kind, at(16, 5), DAY_S),
            Fault("battery_opposite", at(17, 30), DAY_S),
            hours=4.5,
            soc=0.6,
        )
        for kind in ("meter_frozen", "meter_turned")
    },
    **{
        f"{kind}_in_an_overload": evening(
            Site(fast_s=2, metered=True, dynamics=UNBALANCED, has_phases=True),
            Fault("load_step", at(16), HOUR_S, 360),
            Fault(kind, at(16, 2), 240, figure),
            hours=0.15,
            soc=0.7,
        )
        for kind, figure in [("battery_ignoring", None), ("battery_weak", 0.3), ("battery_stuck", -0.2)]
    },
    "real_step_from_import_to_export": evening(
        Site(fast_s=2, metered=True, dynamics=TYPICAL, solar_kw=500, export_limit_kw=80),
        Fault("load_step", at(16), 120, 100),
        Fault("load_step", at(16, 2), HOUR_S, -110),
        hours=0.15,
        soc=0.3,
    ),
    "inverter_power_freezes": charging(
        Site(fast_s=10, metered=True, objective="cost"),
        Fault("battery_frozen", at(15, 35), HOUR_S, 20),
        Fault("load_step", at(15, 37), HOUR_S, 325),
    ),
    "fast_meter_lags": charging(
        Site(fast_s=1, metered=True, objective="cost"),
        Fault("load_step", at(15, 32), HOUR_S, 310),
        Fault("meter_lagging", at(15, 33), 600, 4),
        hours=0.75,
    ),
    "standby_drain_at_the_bottom_of_the_band": night(
        Site(objective="self_consumption", rating_kw=500), Fault("standby_drain", at(0), DAY_S, 0.1), soc=0.07
    ),
    "pause_is_the_first_write_to_a_full_disk": evening(
        Site(), Fault("disk_full", at(16, 40), 300), Fault("pause", at(16, 40, 2), 120, Ways("mqtt")), hours=1
    ),
    "stored_resume_and_then_a_pause_in_a_file": evening(
        Site(),
        Fault("kill", at(16, 10), 300),
        Fault("resume", at(16, 11), value="cli"),
        Fault("disk_full", at(16, 12), 60),
        Fault("pause", at(16, 12, 10), 900, Ways("cli")),
        hours=0.5,
    ),
    "kill_just_after_a_full_disk": evening(
        Site(), Fault("disk_full", at(16, 29, 58), 60), Fault("kill", at(16, 30, 30), 40), hours=1
    ),
    "import_before_the_last_part_of_a_closed_half_hour": evening(
        Site(reading_s=600, meter_late_s=45, grace_s=10),
        Fault("clock_jump", at(16, 37), 400, 10800),
        Fault("import", at(16, 51)),
    ),
    "pause_is_found_by_two_solves_in_one_second": evening(
        Site(), Fault("pause", at(16, 30, 2) + 0.1, 120, Ways("cli", "cli")), hours=1
    ),
    "reports_arrive_just_before_they_are_stale": night(
        Site(report_s=300, battery_late_s=1200), Fault("battery_late", at(1), 2 * HOUR_S, 600)
    ),
    **{
        f"old_resume_with_the_clock_{behind_s}_s_behind": evening(
            Site(),
            Fault("clock_jump", at(16, 32), 400, -behind_s),
            Fault("pause", at(16, 33), 600, Ways("mqtt")),
            Fault("old_resume", at(16, 34)),
            hours=0.8,
        )
        for behind_s in (600, 3 * HOUR_S, 365 * DAY_S)
    },
    "clock_goes_back_while_the_disk_is_full": evening(
        Site(), Fault("disk_full", at(16, 29), 600), Fault("clock_jump", at(16, 35), 600, -10800), hours=1
    ),
    "slow_clock_catches_up_just_after_a_restart": evening(
        Site(), Fault("kill", at(16, 30), 20), Fault("clock_jump", at(16, 31, 20), 1800, -600), hours=1.25
    ),
    "fast_clock_is_set_right_while_a_half_hour_is_in_its_grace": evening(
        Site(grace_s=900, report_s=300, battery_late_s=300),
        Fault("clock_jump", at(16, 58, 58), 1950, 600),
        hours=3.75,
    ),
    "pause_at_a_start_on_a_store_that_only_a_fast_clock_has_written": evening(
        Site(),
        Fault("clock_jump", at(16, 5), 400, 365 * DAY_S),
        Fault("disk_full", at(16, 10), 1800),
        Fault("kill", at(16, 15), 300),
        Fault("pause", at(16, 17), 600, Ways("mqtt")),
        hours=0.4,
    ),
    "fast_clock_is_set_right_just_before_a_time_that_it_has_used": evening(
        Site(grace_s=360), Fault("clock_jump", at(16, 25, 28), 252, 600), hours=0.6
    ),
    "clock_goes_back_into_an_outage": evening(
        Site(),
        Fault("meter_lost", at(16, 40), 2 * HOUR_S),
        Fault("clock_jump", at(19, 40), 600, -10800),
        hours=4,
    ),
    "meter_turns_while_the_agent_is_down": evening(
        Site(fast_s=10, objective="self_consumption"),
        Fault("load_step", at(16, 5), HOUR_S, 310),
        Fault("kill", at(16, 10), 60),
        Fault("meter_turned", at(16, 10, 30), 600),
        hours=0.4,
        soc=0.1,
    ),
    "upgrade_before_the_last_part_of_a_closed_half_hour": evening(
        Site(reading_s=600, meter_late_s=45, grace_s=10), Fault("upgrade", at(16, 30, 41), 5)
    ),
    "overload_while_the_inverter_is_silent_and_no_meter_sees_it": evening(
        Site(fast_s=10),
        Fault("load_step", at(16), 600, 250),
        Fault("battery_lost", at(16, 5), 1800),
        Fault("load_step", at(16, 10), 600, 345),
        hours=0.3,
        soc=0.9,
    ),
    "overload_grows_while_each_sample_calls_for_a_slow_solve": evening(
        Site(fast_s=10, metered=True, objective="self_consumption"),
        Fault("solver_slow", at(16, 2), 1800),
        Fault("load_step", at(16), 300, 380),
        Fault("load_step", at(16, 5), 600, 360),
        Fault("load_step", at(16, 15), 300, 380),
        hours=0.3,
        soc=0.9,
    ),
    "late_meter_is_at_first_taken_not_to_see_the_battery": evening(
        Site(fast_s=10, metered=True),
        Fault("meter_lagging", at(16, 30, 1.6), 2776, 40),
        hours=1.7,
        seed=115200,
        load_scale=1.01,
        soc=0.12,
    ),
    "turned_meter_is_taken_not_to_see_the_battery": evening(
        Site(fast_s=10, metered=True),
        Fault("meter_lagging", at(16, 30, 0.2), 2983, 40),
        Fault("battery_ignoring", at(16, 30, 2.6), 2977),
        Fault("meter_lost", at(16, 59, 58.7), 3),
        Fault("battery_lost", at(17, 13, 32.7), 26),
        Fault("meter_turned", at(17, 14, 21.2), 3128),
        hours=1.6,
        seed=166188,
        load_scale=0.96,
        soc=0.13,
    ),
    "meter_turns_and_the_agent_restarts_once_that_has_widened_the_forecast": evening(
        Site(fast_s=10, objective="cost", grace_s=10, reserve_soc=0.9),
        Fault("load_step", at(16), 4320, 300),
        Fault("load_step", at(17, 12), HOUR_S, 345),
        Fault("meter_turned", at(17, 13), 3300),
        Fault("kill", at(17, 30, 40), 300, 0),
        hours=1.8,
        soc=0.2,
    ),
    "frozen_meter_stays_frozen_through_a_restart": evening(
        Site(fast_s=10, reserve_soc=0.9),
        Fault("load_step", at(16), 360, 280),
        Fault("meter_frozen", at(16, 5), HOUR_S),
        Fault("load_step", at(16, 6), HOUR_S, 320),
        Fault("kill", at(16, 12), 2, 0),
        hours=0.35,
        soc=0.1,
    ),
    "overload_grows_under_setpoints_for_a_battery_that_has_tripped": evening(
        Site(fast_s=10, metered=True, control="setpoint", peak_goal="rating"),
        Fault("battery_ignoring", at(16), HOUR_S),
        *(Fault("load_step", at(16, minute), 60, (340, 365)[minute % 2]) for minute in range(1, 29)),
        hours=0.5,
        soc=0.9,
    ),
    "overload_while_each_solve_is_slow": evening(
        Site(fast_s=10, shadow=True, control="setpoint", grace_s=10),
        Fault("solver_slow", at(16, 20), 1800),
        Fault("broker_wiped", at(16, 25), 288),
        Fault("load_step", at(16), 1740, 250),
        Fault("load_step", at(16, 29), 600, 360),
        hours=0.6,
    ),
    "import_of_a_half_hour_that_is_still_open": evening(
        Site(reading_s=600, meter_late_s=45), Fault("import", at(16, 30, 20), value="replace")
    ),
}
