// Builds and updates the page. Strings only ever become text nodes and attribute values.

/**
 * `h("a.button.small", {href}, "Open")`. The attributes are optional. Of them, `on…` are
 * handlers, `vars` are CSS variables, and `key` tells `patch` which element is which.
 */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  const { vars = {}, key, class: more, ...plain } = attributes;
  if (more) classes.push(more);
  if (classes.length) element.className = classes.join(" ");
  if (key !== undefined) element.dataset.key = key;
  for (const [name, value] of Object.entries(vars)) element.style.setProperty(`--${name}`, value);
  for (const [name, value] of Object.entries(plain)) {
    if (name.startsWith("on")) element[name] = value;
    else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(rest));
  return element;
}

export function fill(element, ...children) {
  element.replaceChildren(...nodes(children));
}

/** Like `fill`, but keeps what is alike, so that a refresh takes away no focus or selection. */
export function patch(parent, ...children) {
  const old = [...parent.childNodes];
  const wanted = nodes(children).map((fresh) => {
    const index = old.findIndex((node) => isAlike(node, fresh));
    return index < 0 ? fresh : update(old.splice(index, 1)[0], fresh);
  });
  for (const node of old) node.remove();
  wanted.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index]);
  });
}

const isPresent = (value) => value !== null && value !== undefined && value !== false;

const isAlike = (a, b) => a.nodeName === b.nodeName && a.dataset?.key === b.dataset?.key;

function nodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => isPresent(child) && child !== "")
    .map((child) => (child instanceof Node ? child : document.createTextNode(child)));
}

function update(node, fresh) {
  if (node instanceof Text) {
    if (node.data !== fresh.data) node.data = fresh.data;
    return node;
  }
  for (const { name } of [...node.attributes]) {
    if (!fresh.hasAttribute(name) && name !== "open") node.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (node.getAttribute(name) === value) continue;
    // The content security policy refuses a style attribute, but not the style object.
    if (name === "style") node.style.cssText = value;
    else node.setAttribute(name, value);
  }
  node.onclick = fresh.onclick;
  patch(node, [...fresh.childNodes]);
  return node;
}
