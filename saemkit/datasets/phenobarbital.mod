$PROBLEM Phenobarbital in newborn infants
$INPUT ID TIME AMT DV WT APGAR
$DATA phenobarbital.csv IGNORE=@
$SUBROUTINES ADVAN1 TRANS2
$PK
TVCL = THETA(1) * (WT / 1.3)**THETA(3)
TVV = THETA(2) * (WT / 1.3)**THETA(4)
IF (APGAR.LT.5) TVV = TVV * THETA(5)
CL = TVCL * EXP(ETA(1))
V = TVV * EXP(ETA(2))
S1 = V
$ERROR
IPRED = F
Y = IPRED * (1 + EPS(1))
$THETA
(0, 0.006) ; clearance, L/h
(0, 1.3)   ; volume, L
0.75       ; weight on CL
1          ; weight on V
(0, 1.1)   ; low Apgar score on V
$OMEGA 0.1 0.1
$SIGMA 0.02
$ESTIMATION METHOD=1 INTERACTION
