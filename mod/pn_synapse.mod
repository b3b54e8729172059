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

Every event makes CVode start afresh. expect(time, weight) announces one that does not,
and is due within a part of the decay. It returns 0, and the event must be sent as usual,
if there is no room, or if the synapse is so nearly closed that CVode might leap over it.
ENDCOMMENT

NEURON {
    THREADSAFE
    POINT_PROCESS pn_synapse
    NONSPECIFIC_CURRENT i
    RANGE rise, decay, e, mg, g0, a0, g
    RANGE rise_now, decay_now, e_now, latest, g_latest, a_latest, count, due, size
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
    count
    due[4] (ms)
    size[4] (nS/ms)
}

INITIAL {
    rise_now = rise
    decay_now = decay
    e_now = e
    latest = 0
    g_latest = g0
    a_latest = a0
    count = 0
}

BREAKPOINT {
    g = conductance(t - latest)
    if (count > 0) { g = g + expected(t) }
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

FUNCTION expected(now (ms)) (nS) {
    LOCAL k, age
    expected = 0
    FROM k = 0 TO count - 1 {
        age = now - due[k]
        if (age > 0 && age < 50*decay_now) { expected = expected + size[k]*opened(age)*exp(-age/decay_now) }
    }
}

: How fast an event's conductance starts to rise, in peaks per ms.
FUNCTION gain() (/ms) {
    LOCAL x, peak
    x = decay_now/rise_now - 1
    if (fabs(x) < 1e-5) { peak = decay_now*(1 - x/2) } else { peak = decay_now*log(1 + x)/x }
    gain = 1/(opened(peak)*exp(-peak/decay_now))
}

FUNCTION fading(age (ms)) {
    if (age < 100*rise_now) { fading = exp(-age/rise_now) } else { fading = 0 }
}

: Bring the sum up to now, with the expected events that have come by then.
PROCEDURE catch_up(now (ms)) {
    LOCAL k, kept
    g_latest = conductance(now - latest) + expected(now)
    a_latest = a_latest*fading(now - latest)
    latest = now
    kept = 0
    FROM k = 0 TO count - 1 {
        if (due[k] <= now) {
            a_latest = a_latest + size[k]*fading(now - due[k])
        } else {
            due[kept] = due[k]
            size[kept] = size[k]
            kept = kept + 1
        }
    }
    count = kept
}

FUNCTION expect(time (ms), peak (nS)) {
    catch_up(t)
    expect = 0
    if (count < 4 && g_latest + a_latest*rise_now >= peak/10) {
        due[count] = time
        size[count] = peak*gain()
        count = count + 1
        expect = 1
    }
}

NET_RECEIVE (weight (nS), new_rise (ms), new_decay (ms), new_e (mV)) {
    : Without an INITIAL block here, NEURON would zero all weights but the first.
    INITIAL { weight = weight }
    if (flag == 0) {
        catch_up(t)
        if (new_rise > 0) {
            rise_now = new_rise
            decay_now = new_decay
            e_now = new_e
        }
        : The conductance starts from 0, and a resting cell invites CVode to leap over it.
        if (g_latest + a_latest*rise_now < weight/10) { net_send(rise_now/2, 1) }
        a_latest = a_latest + weight*gain()
    }
}
