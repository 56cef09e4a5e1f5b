"""A counting experiment with an uncertain background, and its upper limit on a signal."""

import batcore as bat

events = bat.CountFit(lambda x, signal, background: signal + background, x=[0], counts=[4])
background = bat.Normal(3.2, 0.8, lower=0)
model = bat.Model(events, {"signal": (0, 30), "background": background}, name="4 events")

result = bat.sample(model, "auto", seed=1)
print(result.summary())
print(f"\nsignal < {result['signal'].upper_limit(0.9):.1f} events with 90 % probability\n")

# The limit depends on the prior of the signal. R, the ratio to "no signal", does not.
print(bat.likelihood_ratio(model, reference=0, name="signal", values=[3, 6, 9], seed=1))
