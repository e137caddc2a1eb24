"""Jobs of several stages, each behind a public function.

They check the request, guard the outputs, call the layers below, and return a summary.
"""
