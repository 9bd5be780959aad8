"""What lenders tend to call each field, the likeliest name first, and the words of their statuses."""

import re

NAMES = {
    field: names.split()
    for field, names in {
        "id": "id loanid applicationid appid accountid contractid agreementid loannumber applicationnumber "
        "accountnumber contractnumber loanno applicationno loanref caseid customerid clientid obligorid borrowerid "
        "facilityid loansequencenumber loanidentifier account customer",
        "scored_at": "scoredat scoredate scoringdate scoretime scoredon scoremonth ratingdate decisiondate decidedat "
        "applicationdate appliedat issuedate issued originationdate originatedat loanoriginationdate loandate "
        "approvaldate createdat eventtime timestamp date",
        "pd": "pd probabilityofdefault defaultprobability probdefault pdefault predictedpd modelpd pdpercent pdpct "
        "probability proba prob prediction predicted ypred modelscore riskscore score scorecardpoints points "
        "creditscore behaviourscore behaviorscore",
        "accepted": "accepted approved isaccepted isapproved booked decision creditdecision applicationstatus",
        "default": "default defaulted isdefault defaultflag defaultindicator indefault bad isbad badflag target "
        "label outcome ytrue y chargedoff repaid paid good isgood loanstatus accountstatus status",
        "observed_at": "observedat observationdate observedon reportedat reportdate reportingdate reportingperiod "
        "monthlyreportingperiod reportmonth asof asofdate snapshotdate labeldate outcomedate "
        "statusdate month period updatedat",
        "defaulted_at": "defaultedat defaultdate dateofdefault defaultedon chargeoffdate chargedoffdate "
        "chgoffdate writeoffdate writtenoffdate",
        "arrears_at": "arrearsat arrearsdate firstarrearsdate firstarrears arrearssince inarrearssince delinquencydate "
        "firstdelinquencydate delinquentsince pastduesince",
        "cured_at": "curedat curedate dateofcure curedon defaultenddate",
        "booked_at": "bookedat bookingdate bookeddate bookedon datebooked disbursementdate disbursaldate disbursedat "
        "disbursedon disburseddate fundedat fundeddate fundingdate fundedon drawdowndate payoutdate",
        "closed_at": "closedat closeddate closedate closuredate dateclosed closedon paidoffdate paidoffat payoffdate "
        "paidinfulldate repaidat repaidon repaiddate prepaymentdate prepaiddate prepaidat earlyrepaymentdate "
        "redemptiondate terminationdate zerobalanceeffectivedate closingdate",
        "excluded": "excluded exclusionreason excludedreason exclusion isexcluded exclusionflag excludeflag",
        "ends_at": "endsat maturitydate maturity maturesat matureson scheduledmaturitydate contractenddate contractend "
        "termenddate termend loanenddate expirydate finalpaymentdate finalduedate",
        "days_past_due": "dayspastdue dpd daysinarrears daysoverdue daysdelinquent monthspastdue mpd "
        "monthsinarrears monthsdelinquent",
        "model": "model modelname modelid modelversion scorecard",
    }.items()
}
# Parts of names that suggest a field, for when no whole name matches.
HINTS = {
    "id": re.compile(r"(^|[^a-z])(id|number|no|nr|ref|key)$"),
    "pd": re.compile(r"(^|[^a-z])(pd|prob\w*|score|points|pred\w*|logit|log_?odds|risk_(estimate|index))($|[^a-z])"),
    "default": re.compile(
        r"default|(^|[^a-z])(bad|good)|target|status|outcome|repaid|paid$|perform|dlqin|cha?r?ge?d?_?off"
    ),
    "days_past_due": re.compile(r"past_?due|overdue|arrears|delinq|dlq|behind|(^|_)(dpd|mpd|mia)(_|$)"),
    "time": re.compile(r"date|time|month|^dt_|(^|[^a-z])(at|on|dt|ts|d)$"),
}
# Names that say what a probability, or a flag's 1, stands for.
OF_DEFAULT = re.compile(
    r"(^|_)(pd|bad)(_|$)|default|dlq|delinq|cha?r?ge?d?_?off|writ\w+off|(un|not_?(fully_)?(re)?)paid"
)
OF_REPAYMENT = re.compile(r"(^|_)(no[nt]?_?default|(is_?)?(good|(fully_?|re)?paid)|repay|perform(ed|ing)|surviv)")
PROBABILITY = re.compile(r"(^|[^a-z])(pd|prob\w*)($|[^a-z])")
# A status of the applicant, or a default before this loan.
NO_OUTCOME = re.compile(
    r"marital|family|employ|verif|occupa|resid|hous|home|own|list|civil|educ|legal|tax|checking|saving|personal"
    r"|prior|prev|past|hist|on_file|given_default|(^|_)(prob\w*|pd|pred\w*|num|count)(_|$)"
)
# Dates near a loan's start, and dates that are far from it.
START = re.compile(r"scor|decision|(^|_)app|origin|issu|listing|listed|creat|disburs|fund|book|start|open|first_pay")
NO_START = re.compile(r"birth|dob|earliest|first_rec|matur|expir|clos|(^|_)(last|next|ends?)(_|$)")
GRADE = re.compile(r"^(risk.?|rating.?|credit.?)?(grade|rating|band|class)$")
# A column that gives the PD through a master scale, the likeliest first.
GRADES = (
    GRADE,
    re.compile(r"(^|_)(grade|rating)$"),
    re.compile(r"grade|rating|(risk|score).?(band|class|tier|bucket)|(^|_)(rank|decile|ventile)(_|$)"),
)
# A rating of something other than the borrower.
NO_GRADE = re.compile(r"region|city|country|merchant|dealer|energy|school|employ|job")
POINTS = re.compile(r"score|points|fico|risk_(estimate|index)")
BUREAU_SCORE = re.compile(r"(^|_)(fico|vantage|bureau|cibil|schufa)(_|$)")
COUNT = re.compile(r"(^|_)(n|num|number|count|cnt|times|ever)(_|$)")
DATE = re.compile(r"(^|_)(date|dt)$")
# A flag that tells an account's state in the row's month, and not its outcome.
STATE = re.compile(r"status|state|(^|_)in_?default|current")
SEGMENT = re.compile(r"grade|rating|band|term|product|region|channel|segment|purpose|country")
# A part of a lender that may number its loans by itself.
DIVISION = re.compile(
    r"bank|lender|branch|office|entity|company|brand|country|region|portfolio|product|system|source|servicer|sort_?code"
    r"|(^|_)(org\w*|unit|book|pool|deal|partner|mandant|bic)(_|$)"
)
PROTECTED = re.compile(r"(^|[^a-z])(sex|gender|race|ethnic\w*|religion|marital\w*|nationality|disability)($|[^a-z])")
PERSONAL = re.compile(
    r"(first|last|full|given|sur|user|customer|client|borrower)_?name|e.?mail|phone|address|ssn|iban|passport|birth"
)
# Columns that are known only after the loan was made, which a scoring service would never send.
AFTERWARDS = re.compile(
    r"recover|pymnt|payment.?(date|total)|total.?rec|cha?r?ge?d?.?off|write.?off|out_prncp|^(last|next|lp)_"
    r"|hardship|settlement|defaulted|(principal|net|actual)_loss|since_origination|loan_age|zero_balance"
)
# Arrears are the loan's own, and so known afterwards too, unless they count the applicant's earlier ones.
ARREARS = re.compile(r"past.?due|dpd|days_delinq|current_debt|worse?t?_late")
HISTORY = re.compile(r"(^|_)(num|number|times?|count|cnt|n|max|ever|since|prior|prev\w*|bureau)(\d|_|$)")
IN_DAYS = re.compile(r"(^|_)(days?|dpd)(_|$)|dayspast")
IN_MONTHS = re.compile(r"month|mths|(^|_)(mpd|mia|cycles?|payments|instal+ments)(_|$)")
MONEY = re.compile(r"amount|amt|amnt|balance|principal|interest|upb")
# A count or a measure.
MEASURE = re.compile(
    r"(^|_)(n|num|number_of|count|cnt|amount|amt|sum|total|avg|mean|rate|ratio|pct|share|score|days|months|years|age"
    r"|income|population|size|price|value|balance|limit)(_|$)"
)

DECLINED_WORDS = re.compile(r"declin|reject|den[iy]|refus|^not.?(approved|accepted)")
NOT_BOOKED_WORDS = re.compile(
    r"(approv|offer).*(not|declin|reject|refus|withdr|cancel)|not.?(taken|booked|funded|drawn|disbursed|proceed)"
    r"|^ntu$|unused|unbooked|expired|lapsed|no.?take.?up"
    r"|(declined|refused|rejected).by.(the.)?(customer|applicant|client|borrower)|^(customer|client).(declined|refused)"
)
WITHDRAWN_WORDS = re.compile(r"withdr|cancel|abandon|incomplete")
