"""The numerical experiments of Chu and Hasegawa's paper on A-VSGA, repeated."""
