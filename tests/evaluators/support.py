from hbench.records import Prediction, Sample


def pair(reply, gold, *, question="?", options=(), cut_off=False, id="0", **changes):
    sample = Sample(id=id, fields={"question": question}, gold=gold, options=options)
    prediction = Prediction(id=id, prompt=question, prediction=reply, error=None, timings=None)
    return sample, prediction.replace(finish_reason="length" if cut_off else "stop", **changes)


def outcome(evaluator, reply, gold, **details):
    return evaluator.score(*pair(reply, gold, **details)).outcome
