"""The page that `saemkit lab` serves. Nothing here is public.

It is apart from saemkit and its widgets, so that the server need not import them.
"""

WINDOW = "SAEMKIT_WINDOW"  # A variable of the kernel's environment, which names its page.
