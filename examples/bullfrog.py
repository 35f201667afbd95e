"""From recapture counts to advice on a frog harvest, as in Gore and Prayag's (1993) study.

Published are the diets, four body weights, and the frogs of each age with and without the harvest.
The study gives no counts or vital rates. Each rate below says whether those populations imply it,
or it is assumed.
"""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from impulsive import models

GRAMS = np.array([80, 125, 250, 250, 450, 450, 450, 450])  # which age has which is assumed
SURVIVAL = [1, 1, 1, 8 / 28, 5 / 8, 2 / 5, 1 / 2]  # implied by the unharvested population
EGGS = 12.5 * GRAMS  # assumed
ALPHA, BETA = 0.00258297, 1.020364e-5  # implied by 28 recruits unharvested, and 93 harvested
HECTARES = 5

count = models.estimate_from_recaptures(R=300, n1=300, m1=110, n2=300, m2=160)
density = count.N / HECTARES
print("1. Recaptures (illustrative counts)")
print("   {:.0f} frogs on 5 ha, 95 % interval {:.0f} to {:.0f}".format(count.N, *count.N_interval))
print("   {:.2f} leave when handled, {:.2f} to {:.2f}".format(count.e, *count.e_interval))
print("   Published, for three plots: 539, 773 and 461")

matrix = models.leslie_matrix(ALPHA * EGGS, SURVIVAL)
plan = models.best_harvest(matrix, GRAMS / 1000, counted="after", size=density)
held = imp.solve(plan.system, (0, 10), plan.stock)
print("2. Doubleday's programme, with no crowding")
print(f"   Take these shares of each age: {np.round(plan.harvest, 2)}")
print(f"   It promises {plan.sustained_yield:.2f} kg/ha a year; 10 years give {held.payoff:.1f}")
print(
    "   Published, from other rates: 0.92, 0.02, 0, 0, then all; rejected, as froglets do not sell"
)

wild = models.ThresholdHarvest(EGGS, SURVIVAL, GRAMS / 1000, ALPHA, BETA, age=np.inf)
advice, greatest = wild.replace(age=2), wild.replace(age=wild.best_age())
orbit = imp.periodic_orbit(advice, wild.stock())
print("3. With crowding among the young")
print(f"   Unharvested, the ages hold {np.round(wild.stock())}, as published")
print(f"   The study's advice, from age 2: {orbit.mean_payoff:.2f} kg/ha; published, about 12")
print(f"   That is not the greatest yield: from age {greatest.params['age']:.0f}", end=" ")
print(f"it is {greatest.sustained_yield():.2f} kg/ha")

# Frogs feed until the harvest, so the class about to be taken counts too.
feeding = np.append(orbit.y0[0], np.array(SURVIVAL) * orbit.y0[:-1])
eaten = {
    name: models.prey_consumption(frogs, GRAMS) / 1000
    for name, frogs in [("unharvested", wild.stock()), ("harvested", feeding)]
}
print("4. Crabs, insects and larvae eaten, kg/ha a day (published diets)")
for name, amounts in eaten.items():
    print(f"   {name:<12}", *(f"{amount:.2f}" for amount in amounts))
print("   Published: 1.12, 0.18 and 0.08 unharvested; 0.79, 0.25 and 0.14 harvested")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
ages = np.arange(1, len(GRAMS) + 1)
left.bar(ages, [wild.replace(age=age).sustained_yield() for age in ages], color="0.7")
left.bar(2, orbit.mean_payoff, color="C1", label="the study's advice")
left.legend()
left.set(xlabel="youngest age taken", ylabel="sustained yield, kg/ha")
for shift, (name, amounts) in zip((-0.2, 0.2), eaten.items(), strict=True):
    right.bar(np.arange(3) + shift, amounts, width=0.4, label=name)
right.set_xticks(range(3), ["crabs", "insects", "larvae"])
right.set_ylabel("eaten, kg/ha a day")
right.legend()
figure.suptitle("A frog harvest, with the rates that the study's populations imply")
figure.savefig("bullfrog.png")
