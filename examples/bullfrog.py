"""From recapture counts to advice on a frog harvest, as in Gore and Prayag's (1993) study.

The diets and the four body weights are published, as are the results quoted in the output. The
study's counts and vital rates are not, so those here are illustrative.
"""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from impulsive import models

GRAMS = np.array([80, 125, 250, 250, 450, 450, 450, 450])  # by age; which age is illustrative
EGGS = [1500, 3000, 4000, 4000, 5000, 5000, 5000, 5000]  # per adult; illustrative
SURVIVAL = [0.8, 0.8, 0.7, 0.5, 0.5, 0.4, 0.4]  # illustrative
SURVIVING_EGGS = 0.0015  # with no crowding; illustrative
HECTARES = 5

count = models.estimate_from_recaptures(R=300, n1=300, m1=110, n2=300, m2=160)
density = count.N / HECTARES
print("1. Recaptures (illustrative counts)")
print("   {:.0f} frogs on 5 ha, 95 % interval {:.0f} to {:.0f}".format(count.N, *count.N_interval))
print("   {:.2f} leave when handled, {:.2f} to {:.2f}".format(count.e, *count.e_interval))
print("   Published, for three plots: 539, 773 and 461")

matrix = models.leslie_matrix(SURVIVING_EGGS * np.array(EGGS), SURVIVAL)
plan = models.best_harvest(matrix, GRAMS / 1000, counted="after", size=density)
held = imp.solve(plan.system, (0, 10), plan.stock)
print("2. Doubleday's programme, with no crowding (illustrative rates)")
print(f"   Take these shares of each age: {np.round(plan.harvest, 2)}")
print(f"   It promises {plan.sustained_yield:.2f} kg/ha a year; 10 years give {held.payoff:.1f}")

# The equilibrium is proportional to 1/beta, so the measured density sets the crowding.
wild = models.ThresholdHarvest(EGGS, SURVIVAL, GRAMS / 1000, SURVIVING_EGGS, beta=1, age=np.inf)
wild = wild.replace(beta=float(wild.stock().sum()) / density)
advice = wild.replace(age=wild.best_age(marketable=0.125))
orbit = imp.periodic_orbit(advice, wild.stock())
print("3. With crowding among the young (illustrative rates)")
print(f"   Take all of age {advice.params['age']:.0f} and up: {orbit.mean_payoff:.2f} kg/ha a year")
print("   Published: age 2, about 12 kg/ha")

# Frogs feed until the harvest, so the class about to be taken counts too.
feeding = np.append(orbit.y0[0], SURVIVAL * orbit.y0[:-1])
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
left.bar(ages, [wild.replace(age=age).sustained_yield() for age in ages])
left.set(xlabel="youngest age taken", ylabel="sustained yield, kg/ha")
for shift, (name, amounts) in zip((-0.2, 0.2), eaten.items(), strict=True):
    right.bar(np.arange(3) + shift, amounts, width=0.4, label=name)
right.set_xticks(range(3), ["crabs", "insects", "larvae"])
right.set_ylabel("eaten, kg/ha a day")
right.legend()
figure.suptitle("A frog harvest, with illustrative vital rates")
figure.savefig("bullfrog.png")
