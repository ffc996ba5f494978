/* The work of Loopwright's pid and fopdt blocks in plain C: the same modes, quality, limits, setpoint ramp,
   weights, deadband, filtered derivative, bumpless retuning, back-calculation and fractional dead time. */
#include <math.h>
#include <stdlib.h>

enum { GOOD, UNCERTAIN, BAD };
enum { MANUAL, AUTO, CASCADE, BAD_PV, TRACKING, IGNORED };

typedef struct {
    double pv, sp, remote_sp, manual_out, track_value, ff, achieved;
    int pv_quality, out_quality, mode, status, track, direct, ignored, heard, blocked_up, blocked_down;
    int high_limited, low_limited, stepped;
    double kp, ti, td, n, beta, gamma, tt, deadband, out_min, out_max, out_rate, sp_min, sp_max, sp_rate;
    double out, working_sp, p, i, d, last_sp, last_pv, demand;
} Pid;

typedef struct {
    double u, y, gain, delay, initial, rise, older_weight, newer_weight, *samples;
    int length, latest;
} Plant;

static double clamp(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

static double error(const Pid *c, double sp, double pv) { return sp - pv - clamp(sp - pv, -c->deadband, c->deadband); }

static double limit(const Pid *c, double demand, double dt) {
    double reach = c->out_rate * dt;
    return clamp(clamp(demand, c->out - reach, c->out + reach), c->out_min, c->out_max);
}

static void pid_step(Pid *c, double dt) {
    int before = c->status;
    double gain = c->direct ? -c->kp : c->kp, reach = c->sp_rate * dt;
    double target = clamp(c->mode == CASCADE ? c->remote_sp : c->sp, c->sp_min, c->sp_max);
    double sp = c->working_sp = clamp(target, c->working_sp - reach, c->working_sp + reach);
    double p = gain * (error(c, sp, c->pv) - (1 - c->beta) * sp);
    c->out_quality = c->pv_quality == GOOD ? GOOD : UNCERTAIN;
    c->status = c->ignored ? IGNORED : c->track ? TRACKING : c->mode == MANUAL ? MANUAL
              : c->pv_quality == BAD ? BAD_PV : c->mode;
    if (c->status == IGNORED) c->out = clamp(c->achieved, c->out_min, c->out_max);
    else if (c->status == TRACKING) c->out = limit(c, c->track_value, dt);
    else if (c->status == MANUAL) c->out = limit(c, c->manual_out, dt);
    if ((c->status != AUTO && c->status != CASCADE) || c->status != before) {
        c->d = 0, c->i = c->out - p - c->ff, c->demand = c->out;
    } else {
        double last_error = error(c, c->last_sp, c->last_pv);
        if (c->stepped && c->ti < INFINITY) {
            double fraction = dt / c->ti, increment = gain * fraction * last_error;
            double excess = (c->heard ? c->achieved : c->out) - c->demand;
            if ((c->blocked_up && increment > 0 && excess >= 0) || (c->blocked_down && increment < 0 && excess <= 0))
                increment = 0;
            c->i += increment + clamp(c->tt < INFINITY ? dt / c->tt : fraction, 0, 1) * excess;
        }
        c->i += c->p - gain * (last_error - (1 - c->beta) * c->last_sp);
        if (c->td > 0) {
            double change = c->gamma * (sp - c->last_sp) - (c->pv - c->last_pv);
            c->d = c->td * (c->d + gain * c->n * change) / (c->td + c->n * dt);
        } else {
            c->i += c->d, c->d = 0;
        }
        c->demand = p + c->i + c->d + c->ff;
        if (isfinite(c->demand)) c->out = limit(c, c->demand, dt);
        else c->out_quality = BAD;
    }
    c->p = p, c->last_sp = sp, c->last_pv = c->pv, c->manual_out = c->out, c->stepped = 1;
    c->high_limited = c->out >= c->out_max || c->blocked_up;
    c->low_limited = c->out <= c->out_min || c->blocked_down;
}

static int after(const Plant *p, int index) { return index + 1 < p->length ? index + 1 : 0; }

static void plant_advance(Plant *p) {
    double older = p->u, newer = p->u;
    if (p->delay > 0) {
        p->samples[p->latest = after(p, p->latest)] = p->u;
        int oldest = after(p, p->latest);
        older = p->samples[oldest], newer = p->samples[after(p, oldest)];
    }
    p->rise += p->older_weight * (p->gain * older - p->rise) + p->newer_weight * (p->gain * newer - p->rise);
}

/* `loop` is dt, gain, tau, sp, kp, ti, td. Returns the last measurement of the last loop. */
double run(int count, int scans, const double *loop) {
    Pid *pids = calloc(count, sizeof *pids);
    Plant *plants = calloc(count, sizeof *plants);
    double *samples = calloc(2 * count, sizeof *samples), dt = loop[0];
    for (int k = 0; k < count; k++) {
        pids[k] = (Pid){.mode = AUTO, .status = AUTO, .sp = loop[3], .kp = loop[4], .ti = loop[5], .td = loop[6],
                        .n = 10, .beta = 1, .tt = INFINITY, .out_max = 100, .out_rate = INFINITY,
                        .sp_min = -INFINITY, .sp_max = INFINITY, .sp_rate = INFINITY};
        plants[k] = (Plant){.gain = loop[1], .newer_weight = -expm1(-dt / loop[2]), .samples = samples + 2 * k, .length = 2};
    }
    for (int scan = 0; scan < scans; scan++)
        for (int k = 0; k < count; k++) {
            pids[k].pv = plants[k].y = plants[k].initial + plants[k].rise;
            pids[k].pv_quality = isfinite(pids[k].pv) ? GOOD : BAD;
            pid_step(&pids[k], dt);
            plants[k].u = pids[k].out;
            plant_advance(&plants[k]);
        }
    double last = plants[count - 1].y;
    free(pids), free(plants), free(samples);
    return last;
}
