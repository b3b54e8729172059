TITLE A synapse that events drive, with an optional magnesium block

COMMENT
Each event adds a difference of two exponentials that peaks at its weight in nS, as in
Exp2Syn, whose weight is in uS. Equal time constants give the alpha function.
Magnesium multiplies the conductance by 1/(1 + mg/3.57 exp(-0.062 v)) (Jahr and
Stevens 1990).

The sum is kept in closed form, as the solution of a' = -a/rise, g' = a - g/decay since
the latest event. So a step costs the same for any number of events, and at a fixed
step an event keeps its exact time. g0 and a0 are the values at the start.

An event may have three more weights: a rise, a decay and a reversal potential. They
hold from then on, so that one instance can serve unlike synapses in turn.
ENDCOMMENT

NEURON {
    THREADSAFE
    POINT_PROCESS pn_synapse
    NONSPECIFIC_CURRENT i
    RANGE rise, decay, e, mg, g0, a0, g
    RANGE rise_now, decay_now, e_now, latest, g_latest, a_latest
}

UNITS {
    (nA) = (nanoamp)
    (mV) = (millivolt)
    (nS) = (nanosiemens)
    (mM) = (milli/liter)
}

PARAMETER {
    rise = 0.2 (ms)
    decay = 2 (ms)
    e = 0 (mV)
    mg = 0 (mM)
    g0 = 0 (nS)
    a0 = 0 (nS/ms)
}

ASSIGNED {
    v (mV)
    i (nA)
    g (nS)
    rise_now (ms)
    decay_now (ms)
    e_now (mV)
    latest (ms)
    g_latest (nS)
    a_latest (nS/ms)
}

INITIAL {
    rise_now = rise
    decay_now = decay
    e_now = e
    latest = 0
    g_latest = g0
    a_latest = a0
}

BREAKPOINT {
    g = conductance(t - latest)
    if (mg > 0) { g = g/(1 + mg/3.57 (mM)*exp(-0.062 (/mV)*v)) }
    i = (0.001)*g*(v - e_now)
}

FUNCTION conductance(age (ms)) (nS) {
    if (age <= 0) {
        conductance = g_latest
    } else if (age < 50*decay_now && (g_latest != 0 || a_latest != 0)) {
        conductance = (g_latest + a_latest*opened(age))*exp(-age/decay_now)
    } else {
        conductance = 0
    }
}

: The difference of the exponentials over the slower one, in a form that stays exact as they meet.
FUNCTION opened(age (ms)) (ms) {
    LOCAL x
    x = age/rise_now - age/decay_now
    if (fabs(x) < 1e-5) { opened = age*(1 - x/2) } else { opened = age*(1 - exp(-x))/x }
}

NET_RECEIVE (weight (nS), new_rise (ms), new_decay (ms), new_e (mV)) {
    LOCAL age, x, peak
    : Without an INITIAL block here, NEURON would zero all weights but the first.
    INITIAL { weight = weight }
    if (flag == 0) {
        age = t - latest
        g_latest = conductance(age)
        if (age < 100*rise_now) { a_latest = a_latest*exp(-age/rise_now) } else { a_latest = 0 }
        latest = t
        if (new_rise > 0) {
            rise_now = new_rise
            decay_now = new_decay
            e_now = new_e
        }
        x = decay_now/rise_now - 1
        if (fabs(x) < 1e-5) { peak = decay_now*(1 - x/2) } else { peak = decay_now*log(1 + x)/x }
        : The conductance starts from 0, and a resting cell invites CVode to leap over it.
        if (g_latest + a_latest*rise_now < weight/10) { net_send(rise_now/2, 1) }
        a_latest = a_latest + weight/(opened(peak)*exp(-peak/decay_now))
    }
}
